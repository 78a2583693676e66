//! Tests of prices on groups, and of the cost that the ledger records.

use crate::support::*;

async fn costs_in_order(app: &TestApp) -> Value {
    app.set_time(app.time() + 2 * MINUTE);
    let mut events = app.events(SINCE_JANUARY).await;
    events.sort_by_key(|event| text(&event["requestId"]));
    events.iter().map(|event| fields(event, ["cost", "estimated"])).collect()
}

#[tokio::test]
async fn the_nearest_price_applies_and_survives_a_change_of_models() {
    let app = TestApp::new().await;
    let root = app.create_cascading_group(&[]).await;
    let child = app.create_child(&root, &[]).await;
    let listed = json!([{"slug": MODEL, "per_request": 1}, {"slug": "other", "per_request": 2}]);
    app.update_group(&root, json!({"prices": listed})).await;
    let own = r#"{"prices": [{"slug": "lab/model", "input_per_million": 0.10, "output_per_million": 3e-1}]}"#;
    app.send(app.request("PATCH", &format!("groups/{child}")).bytes(own)).await.ok();

    let group = app.set_limits(&child, &[]).await.ok();
    let own = json!({"slug": MODEL, "input_per_million": "0.1", "output_per_million": "0.3"});
    let inherited = json!({"slug": "other", "per_request": "2", "source_group": root});
    assert_eq!(group["prices"], json!([own]));
    assert_eq!(group["effective_prices"], json!([with_source_group(&own, &child), inherited]));
    let group = app.update_group(&child, json!({"prices": []})).await;
    assert_eq!(
        fields(&group["effective_prices"][0], ["per_request", "source_group"]),
        json!(["1", root])
    );
}

#[tokio::test]
async fn invalid_prices_and_budgets_change_nothing() {
    let app = TestApp::new().await;
    let group = app.create_group(&[]).await;
    let price = json!({"slug": MODEL, "per_request": 1});
    let cases = [
        (json!({"prices": [price, price]}), "prices[1].slug repeats"),
        (json!({"prices": vec![&price; 201]}), "at most 200"),
        (json!({"prices": [{"slug": MODEL, "per_request": 0, "per_token": 1}]}), "unknown field"),
        (json!({"prices": [{"slug": MODEL, "per_request": 1e-10}]}), "prices[0].per_request must"),
        (json!({"prices": [0.5]}), "prices[0] must be an object"),
        (json!({"budgets": budgets(&[("DAY", "1"), ("DAY", "2")])}), "only one DAY budget"),
        (json!({"budgets": budgets(&[("WEEK", "1")])}), "budgets[0].unit must be DAY or MONTH or"),
        (json!({"budgets": budgets(&[("DAY", "-1")])}), "budgets[0].amount must be"),
    ];
    for (body, message) in cases {
        let request = app.request("PATCH", &format!("groups/{group}")).json(body);
        app.send_expecting_no_change(request).await.invalid(message);
    }
}

#[tokio::test]
async fn models_and_prices_that_would_overflow_the_item_are_rejected() {
    let app = TestApp::new().await;
    let group = app.create_group(&[]).await;
    let slugs = || (0..200).map(|number| format!("{number}{}", "𝄞".repeat(250)));
    app.update_group(
        &group,
        json!({"models": Vec::from_iter(slugs().map(|slug| model(&slug, &[])))}),
    )
    .await;
    let prices = Vec::from_iter(slugs().map(|slug| json!({"slug": slug, "per_request": 1})));
    app.patch(&format!("groups/{group}"), json!({"prices": prices})).await.invalid("350 KiB");
}

#[tokio::test]
async fn a_reservation_keeps_the_price_at_admission_and_totals_count_unpriced_calls() {
    let app = TestApp::new().await;
    let group = app.create_group(&[]).await;
    let key = app.mint(&group).await;
    let before_any_price = app.verify_call(&key, 10).await;
    app.update_group(&group, json!({"prices": prices()})).await;
    let at_the_old_price = app.verify_call(&key, 10).await;
    app.update_group(&group, json!({"prices": [{"slug": MODEL, "per_request": "7"}]})).await;

    let reservations =
        [&before_any_price["reservation"], &at_the_old_price["reservation"], &Value::Null];
    for (number, reservation) in reservations.into_iter().enumerate() {
        let report = json!({
            "key": key, "request_id": number.to_string(), "reservation": reservation,
            "tokens": 3, "input_tokens": 1, "output_tokens": 2,
        });
        app.send_report(report).await.ok();
    }
    assert_eq!(costs_in_order(&app).await, json!([[null, false], ["0.005", false], ["7", false]]));
    let total = fields(&app.totals(JANUARY).await[0], ["requests", "cost", "unpriced_requests"]);
    assert_eq!(total, json!([3, "7.005", 1]));
}

#[tokio::test]
async fn only_a_served_call_pays_and_one_without_a_split_is_marked_as_estimated() {
    let app = TestApp::new().await;
    let (group, key) = app.prepaid_customer("100").await;
    let price = json!({
        "slug": MODEL, "input_per_million": 1000, "output_per_million": 2000,
        "cached_input_per_million": 100, "cache_write_per_million": 3000, "per_request": 1,
    });
    app.update_group(&group, json!({"prices": [price]})).await;
    let reports = [
        json!({"tokens": 0}),
        json!({"tokens": 0, "served": true}),
        json!({"tokens": 10}),
        json!({"tokens": 110, "input_tokens": 100, "cached_tokens": 60, "cache_write_tokens": 30, "output_tokens": 10}),
    ];
    for (number, mut report) in reports.into_iter().enumerate() {
        report["reservation"] = app.start_call(&key, 1, 1).await["reservation"].take();
        (report["key"], report["request_id"]) = (json!(key), json!(number.to_string()));
        app.send_report(report).await.ok();
    }
    assert_eq!(costs_in_order(&app).await, json!([["1", false], ["1.01", true], ["1.126", false]]));
    assert_eq!(app.balance(&group).await, json!(["3.136", "0", "96.864"]));
}
