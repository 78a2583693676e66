//! Tests of which budgets a report is charged to.

use crate::support::*;

#[tokio::test]
async fn an_overdraft_is_recorded_and_the_next_credit_pays_it_off_first() {
    let app = TestApp::new().await;
    let (group, key) = app.prepaid_customer("1").await;
    app.finish_call(&app.start_call(&key, 1, 5000).await, 0, 1500).await.ok();
    assert_eq!(app.balance(&group).await, json!(["3", "0", "-2"]));
    app.add_credit(&group, "first", "2").await.ok();
    assert_eq!(app.start_call(&key, 0, 1).await["code"], "USAGE_EXCEEDED");
    app.add_credit(&group, "second", "0.001").await.ok();
    assert_eq!(app.start_call(&key, 1, 1).await["code"], "VALID");
}

#[tokio::test]
async fn a_reservation_charges_the_budgets_of_its_admission_whatever_has_changed() {
    let app = TestApp::new().await;
    let ((old, key), (new, _)) = (app.prepaid_customer("5").await, app.prepaid_customer("5").await);
    let open = app.start_call(&key, 1, 1).await;
    app.set_budgets(&old, &[("DAY", "9")]).await;
    app.patch(
        &format!("api_keys?prefix={}", percent_encode(&prefix(&key))),
        json!({"group_id": new}),
    )
    .await
    .ok();

    app.finish_call(&open, 1000, 0).await.ok();
    app.report(&key, 2000, "without a reservation").await.ok();
    assert_eq!(app.balance(&old).await, json!(["0", "0", "9"]));
    assert_eq!(app.balance(&new).await, json!(["2", "0", "3"]));
    app.set_budgets(&old, &[("TOTAL", "8")]).await;
    assert_eq!(app.balance(&old).await, json!(["1", "0", "7"]));
}

#[tokio::test]
async fn a_budget_counts_from_when_it_is_set() {
    let app = TestApp::new().await;
    let (group, key) = app.prepaid_customer("5").await;
    app.set_budgets(&group, &[]).await;
    let open = app.start_call(&key, 1, 1).await;
    app.report(&key, 1000, "before").await.ok();
    app.set_budgets(&group, &[("TOTAL", "5")]).await;
    app.finish_call(&open, 1000, 0).await.ok();
    assert_eq!(app.balance(&group).await, json!(["0", "0", "5"]));
    assert_eq!(app.totals(JANUARY).await[0]["cost"], "2");
}

#[tokio::test]
async fn a_report_by_prefix_charges_the_budget_of_every_record_that_the_key_matches() {
    let app = TestApp::new().await;
    let (group, _) = app.prepaid_customer("5").await;
    app.register(&group, &key(1)).await.ok();
    let adoption =
        json!({"digest": digest("sha256", &key(1)), "budgets": budgets(&[("TOTAL", "1")])});
    let adopted = app.send(app.adoption(&group, adoption)).await.ok();
    app.finish_call(&app.start_call(&key(1), 1, 1).await, 1000, 0).await.ok();
    assert_eq!(app.start_call(&key(1), 1, 1).await["budget"]["source_key"], adopted["prefix"]);

    app.update_group(&group, json!({"prices": [{"slug": MODEL, "per_request": 1}]})).await;
    let rejection = app.send(app.forward_auth(&key(1))).await.body;
    assert!(text(&rejection["error"]["message"]).contains("this API key's own budget"));
}
