//! Tests of what budgets cost in round trips, writes and item size, and of their stored format.

use crate::support::*;

#[tokio::test]
async fn a_budget_takes_the_round_trips_of_a_limit() {
    let app = TestApp::new().await;
    let root = app.create_cascading_group(&[]).await;
    let child = app.create_child(&root, &[limit("REQUEST", "MINUTE", 60)]).await;
    app.set_budgets(&root, &[("TOTAL", "1000")]).await;
    let key = app.mint(&child).await;

    // The key; its groups and both possible accounts; the hold and the charge.
    let first = app.dynamo.assert_round_trips(&[1, 3, 2], app.start_call(&key, 10, 10)).await;
    app.dynamo.assert_round_trips(&[2, 2], app.start_call(&key, 10, 10)).await;
    let cold = app.new_instance(DEFAULT_OPTIONS);
    app.dynamo.assert_round_trips(&[1, 1], cold.finish_call(&first, 0, 0)).await.ok();
    app.dynamo.assert_round_trips(&[1, 1], app.report(&key, 5, "unreserved")).await.ok();
    app.dynamo.assert_round_trips(&[2], app.start_call(&key, 2_000_000, 0)).await;
}

#[tokio::test]
async fn a_group_without_budgets_pays_no_further_write_and_is_queried_only_once() {
    let app = TestApp::new().await;
    let group = app.create_group(&[]).await;
    let key = app.mint(&group).await;
    app.dynamo.assert_round_trips(&[1, 2], app.verify_call(&key, 10)).await;
    let verdict = app.dynamo.assert_round_trips(&[1], app.verify_call(&key, 10)).await;
    app.settle(&key, &verdict, 5).await.ok();
    let transaction = app.dynamo.take_ops().pop().unwrap();
    assert_eq!(transaction.body["TransactItems"].as_array().unwrap().len(), 4);

    // The instance's hint is now stale, and must not hide the budget.
    app.set_budgets(&group, &[("TOTAL", "0")]).await;
    assert_eq!(app.verify_call(&key, 10).await["code"], "USAGE_EXCEEDED");
}

#[tokio::test]
async fn an_accounts_items_stay_small_as_time_passes() {
    let app = TestApp::new().await;
    let (group, key) = app.prepaid_customer("0").await;
    app.set_budgets(&group, &[("TOTAL", "100"), ("DAY", "100")]).await;
    for call in 0..60 {
        app.set_time(NOON + call * 7 * HOUR);
        app.finish_call(&app.start_call(&key, 1, 1).await, 1, 0).await.ok();
    }
    let items = app.dynamo.items().await;
    let accounts = items.iter().filter(|item| text(&item["pk"]["S"]).starts_with("account#"));
    let largest = accounts.map(|item| item.as_object().unwrap().len()).max().unwrap();
    assert!(largest <= 14, "{largest} attributes");
    assert_eq!(app.balance(&group).await, json!(["0.06", "0", "99.94"]));
}

#[tokio::test]
async fn an_item_is_format_4_only_while_it_has_prices_or_budgets() {
    let app = TestApp::new().await;
    let group = format!("groups/{}", app.create_group(&[]).await);
    let key = app.post(&format!("{group}/api_keys"), json!({})).await.ok();
    let key = format!("api_keys?prefix={}", percent_encode(&text(&key["prefix"])));
    let count =
        async || app.dynamo.items().await.iter().filter(|item| item["format"]["N"] == "4").count();
    let day = budgets(&[("DAY", "1")]);
    for (path, field, value) in
        [(&group, "prices", prices()), (&group, "budgets", day.clone()), (&key, "budgets", day)]
    {
        assert_eq!(app.patch(path, json!({field: value})).await.ok()[field], value);
        assert_eq!(app.patch(path, json!({"enabled": true})).await.ok()[field], value);
        assert_eq!(count().await, 1, "{path} {field}");
        app.patch(path, json!({field: []})).await.ok();
        assert_eq!(count().await, 0, "{path} {field}");
    }
}
