//! Tests of which calls a budget admits, and what they hold.

use crate::support::*;

const REJECTION: [&str; 4] = ["code", "retryable", "retry_after_seconds", "limit"];

#[tokio::test]
async fn a_call_needs_only_its_input_and_holds_its_maximum_up_to_what_is_left() {
    let app = TestApp::new().await;
    let (group, key) = app.prepaid_customer("1").await;
    let first = app.start_call(&key, 100, 200).await;
    assert_eq!(first["budgets"], app.balances(&group).await);
    assert_eq!(app.balance(&group).await, json!(["0", "0.5", "1"]));

    let held = app.start_call(&key, 501, 0).await;
    assert_eq!(fields(&held, REJECTION), json!(["RATE_LIMITED", true, 2, null]));
    let too_long = app.start_call(&key, 1001, 0).await;
    assert_eq!(fields(&too_long, REJECTION), json!(["USAGE_EXCEEDED", false, 3600, null]));
    assert_eq!(too_long["budget"], json!({"unit": "TOTAL", "amount": "1", "source_group": group}));

    app.finish_call(&first, 100, 445).await.ok();
    assert_eq!(app.balance(&group).await, json!(["0.99", "0", "0.01"]));
    assert_eq!(app.start_call(&key, 2, 32_000).await["code"], "VALID");
    assert_eq!(app.balance(&group).await, json!(["0.99", "0.01", "0.01"]));
}

#[tokio::test]
async fn what_is_held_depends_on_the_token_fields_that_the_gateway_sends() {
    let app = TestApp::new().await;
    let (group, key) = app.prepaid_customer("1").await;
    let unsized_call = async || app.verify(json!({"key": key, "model": MODEL})).await.ok();
    assert_eq!(fields(&unsized_call().await, ["code", "reservation"]), json!(["VALID", null]));
    assert_eq!(app.balance(&group).await[1], "0");

    let total_only = app.verify_call(&key, 100).await;
    assert_eq!(app.balance(&group).await[1], "0.2");
    app.finish_call(&total_only, 1000, 0).await.ok();
    assert_eq!(unsized_call().await["code"], "USAGE_EXCEEDED");
    assert_eq!(app.verdict_code(&key).await, "VALID");
}

#[tokio::test]
async fn under_a_budget_an_unpriced_model_is_rejected_and_a_free_one_always_admitted() {
    let app = TestApp::new().await;
    let (group, key) = app.prepaid_customer("0").await;
    app.update_group(&group, json!({"prices": []})).await;
    let verdict = app.start_call(&key, 1, 1).await;
    assert_eq!(fields(&verdict, ["code", "reason"]), json!(["MODEL_NOT_ALLOWED", "NO_PRICE"]));

    app.add_credit(&group, "debt", "-5").await.ok();
    app.update_group(&group, json!({"prices": [{"slug": MODEL, "per_request": 0}]})).await;
    let verdict = app.start_call(&key, 10, 10).await;
    app.finish_call(&verdict, 10, 10).await.ok();
    assert_eq!(app.balance(&group).await, json!(["0", "0", "-5"]));
}

#[tokio::test]
async fn day_and_month_budgets_reset_in_utc_while_holds_carry_over() {
    let app = TestApp::new().await;
    let (group, key) = app.prepaid_customer("0").await;
    app.set_budgets(&group, &[("DAY", "1"), ("MONTH", "2")]).await;
    app.finish_call(&app.start_call(&key, 1, 1).await, 1000, 0).await.ok();
    let verdict = app.start_call(&key, 1, 1).await;
    assert_eq!(fields(&verdict, REJECTION), json!(["USAGE_EXCEEDED", false, 12 * 3600, null]));

    app.set_time(NOON + 36 * HOUR - SECOND);
    let overnight = app.start_call(&key, 400, 0).await;
    app.set_time(NOON + 36 * HOUR);
    assert_eq!(app.balance(&group).await, json!(["0", "0.4", "1"]));
    app.finish_call(&overnight, 1000, 0).await.ok();
    assert_eq!(app.balance(&group).await, json!(["1", "0", "0"]));
    let verdict = app.start_call(&key, 1, 1).await;
    assert_eq!(verdict["budget"]["unit"], "MONTH");
    assert_eq!(verdict["retry_after_seconds"], 29 * 24 * 3600);

    app.set_time(NOON + 31 * 24 * HOUR);
    assert_eq!(app.start_call(&key, 1, 1).await["code"], "VALID");
}

#[tokio::test]
async fn in_an_independent_tree_the_nearest_budget_applies_and_each_group_spends_its_own() {
    let app = TestApp::new().await;
    let root = app.create_group(&[]).await;
    app.set_budgets(&root, &[("TOTAL", "1"), ("DAY", "7")]).await;
    let (trial, large) = (app.create_child(&root, &[]).await, app.create_child(&root, &[]).await);
    app.update_group(&large, json!({"budgets": budgets(&[("TOTAL", "5")])})).await;
    for group in [&trial, &large] {
        let verdict = app.start_call(&app.mint(group).await, 1, 1).await;
        app.finish_call(&verdict, 1000, 0).await.ok();
    }
    let summary = async |group| {
        let balances = app.balances(group).await;
        let each = balances.as_array().unwrap().iter();
        Value::from_iter(each.map(|one| fields(one, ["unit", "remaining", "source_group"])))
    };
    assert_eq!(summary(&trial).await, json!([["TOTAL", "0", root], ["DAY", "6", root]]));
    assert_eq!(summary(&large).await, json!([["TOTAL", "4", large], ["DAY", "6", root]]));
    assert_eq!(app.balance(&root).await, json!(["0", "0", "1"]));
}

#[tokio::test]
async fn in_a_cascading_tree_every_budget_applies_and_a_child_cannot_lock_the_pool() {
    let app = TestApp::new().await;
    let root = app.create_cascading_group(&[]).await;
    app.set_budgets(&root, &[("MONTH", "10")]).await;
    let (poor, other) = (app.create_child(&root, &[]).await, app.create_child(&root, &[]).await);
    let body = json!({"budgets": budgets(&[("TOTAL", "0.5")])});
    let capped = text(&app.post(&format!("groups/{poor}/api_keys"), body).await.ok()["api_key"]);

    let open = app.start_call(&capped, 1, 100_000).await;
    assert_eq!(app.balance(&root).await, json!(["0", "0.5", "10"]));
    let verdict = app.start_call(&capped, 1, 1).await;
    assert_eq!(
        fields(&verdict["budget"], ["source_group", "source_key"]),
        json!([poor, prefix(&capped)])
    );

    app.finish_call(&app.start_call(&app.mint(&other).await, 1, 1).await, 9900, 0).await.ok();
    app.finish_call(&open, 100, 0).await.ok();
    let verdict = app.start_call(&capped, 1, 1).await;
    assert_eq!(
        json!([verdict["code"], verdict["budget"]["source_group"]]),
        json!(["USAGE_EXCEEDED", root])
    );
}

#[tokio::test]
async fn a_call_that_a_limit_or_a_budget_rejects_takes_nothing_from_the_other() {
    let app = TestApp::new().await;
    let (group, key) = app.prepaid_customer("1").await;
    app.set_limits(&group, &[limit("REQUEST", "DAY", 1)]).await.ok();
    assert_eq!(app.start_call(&key, 2000, 0).await["budget"]["unit"], "TOTAL");
    assert_eq!(app.start_call(&key, 100, 0).await["code"], "VALID");
    assert_eq!(app.start_call(&key, 100, 0).await["limit"]["threshold"], 1);
    assert_eq!(
        (app.current_usage(&group).await, app.balance(&group).await),
        (1, json!(["0", "0.1", "1"]))
    );
}

#[tokio::test]
async fn an_abandoned_hold_expires_and_a_late_report_is_still_charged() {
    let app = TestApp::new().await;
    let (group, key) = app.prepaid_customer("1").await;
    let abandoned = app.start_call(&key, 1, 1000).await;
    app.set_time(NOON + 14 * MINUTE);
    assert_eq!(app.start_call(&key, 1, 0).await["code"], "RATE_LIMITED");
    app.set_time(NOON + 16 * MINUTE);
    assert_eq!(app.start_call(&key, 300, 0).await["code"], "VALID");
    app.finish_call(&abandoned, 100, 0).await.ok();
    assert_eq!(app.balance(&group).await, json!(["0.1", "0.3", "0.9"]));
}

#[tokio::test]
async fn forward_auth_bills_by_the_request_and_answers_402_when_the_money_is_gone() {
    let app = TestApp::new().await;
    let (group, key) = app.prepaid_customer("0.5").await;
    let unpriced = app.send(app.forward_auth(&key)).await;
    assert_eq!(unpriced.status, 403);
    assert!(text(&unpriced.body["error"]["message"]).contains("no price"));

    app.update_group(&group, json!({"prices": [{"slug": MODEL, "per_request": "0.2"}]})).await;
    for _ in 0..2 {
        app.send(app.forward_auth(&key)).await.ok();
    }
    let anthropic = app.forward_auth(&key).header("anthropic-version", "2023-06-01");
    for (request, kind) in
        [(app.forward_auth(&key), "insufficient_quota"), (anthropic, "billing_error")]
    {
        let response = app.send(request).await;
        assert_eq!((response.status, &response.headers["x-should-retry"]), (402, &json!("false")));
        assert_eq!(
            fields(&response.body["error"], ["type", "code"]),
            json!([kind, "USAGE_EXCEEDED"])
        );
    }
    assert_eq!(app.balance(&group).await, json!(["0.4", "0", "0.1"]));
    app.set_time(NOON + 2 * MINUTE);
    let events = app.events(SINCE_JANUARY).await;
    let charged =
        Value::from_iter(events.iter().map(|event| fields(event, ["cost", "totalTokens"])));
    assert_eq!(charged, json!([["0.2", 0], ["0.2", 0]]));
}
