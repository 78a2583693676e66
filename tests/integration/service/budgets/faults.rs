//! Tests that storage faults never change what a budget has spent, and never admit a call.

use crate::support::*;

fn is_hold(op: &DynamoOp) -> bool {
    op.name == "UpdateItem" && op.mentions("account#")
}

fn is_transaction(op: &DynamoOp) -> bool {
    op.name == "TransactWriteItems"
}

#[tokio::test]
async fn a_settlement_counts_once_whatever_happens_to_its_transaction() {
    let app = TestApp::new().await;
    let faults = [
        Fault::LoseResponse,
        Fault::ErrorAfterApplying,
        Fault::Error,
        Fault::Throttle,
        Fault::Conflict,
    ];
    for fault in faults {
        let (group, key) = app.prepaid_customer("1").await;
        let (settled, _open) =
            (app.start_call(&key, 100, 0).await, app.start_call(&key, 300, 0).await);
        app.dynamo.inject_once(fault.clone(), is_transaction);
        for _ in 0..2 {
            app.finish_call(&settled, 50, 0).await.ok();
        }
        assert_eq!(app.balance(&group).await, json!(["0.05", "0.3", "0.95"]), "{fault:?}");
    }
}

#[tokio::test]
async fn a_hold_whose_response_is_lost_is_placed_once() {
    let app = TestApp::new().await;
    let (group, key) = app.prepaid_customer("1").await;
    app.dynamo.inject_once(Fault::LoseResponse, is_hold);
    assert_eq!(app.start_call(&key, 100, 0).await["code"], "VALID");
    assert_eq!(app.balance(&group).await, json!(["0", "0.1", "1"]));
}

#[tokio::test]
async fn a_verify_fails_closed_and_rolls_back_if_only_one_kind_of_operation_fails() {
    let app = TestApp::new().await;
    let failing: [fn(&DynamoOp) -> bool; 3] =
        [|op| op.name == "Query", is_hold, |op| op.is_write() && op.mentions("counter#")];
    for fails in failing {
        let (group, key) = app.prepaid_customer("1000").await;
        app.set_limits(&group, &[limit("REQUEST", "DAY", 1000)]).await.ok();
        app.dynamo.inject(move |op| fails(op).then_some(Fault::Throttle));
        let body = json!({"key": key, "model": MODEL, "tokens": 10});
        app.verify(body).await.error(503, "STORAGE_UNAVAILABLE");
        app.dynamo.clear_faults();
        assert_eq!(
            (app.current_usage(&group).await, app.balance(&group).await),
            (0, json!(["0", "0", "1000"]))
        );
    }
}

#[tokio::test]
async fn an_account_that_arrives_in_several_pages_is_read_whole() {
    let app = TestApp::new().await;
    let (group, key) = app.prepaid_customer("0").await;
    app.add_credit(&group, "trial", "1").await.ok();
    app.finish_call(&app.start_call(&key, 1, 0).await, 1000, 0).await.ok();
    app.dynamo.inject(|op| (op.name == "Query").then_some(Fault::Partial));
    assert_eq!(app.start_call(&key, 1, 0).await["code"], "USAGE_EXCEEDED");
}

#[tokio::test]
async fn forward_auth_admits_no_call_that_it_could_not_record() {
    let app = TestApp::new().await;
    let (group, key) = app.prepaid_customer("1").await;
    app.set_limits(&group, &[limit("REQUEST", "DAY", 9)]).await.ok();
    app.update_group(&group, json!({"prices": [{"slug": MODEL, "per_request": "0.2"}]})).await;
    app.dynamo.inject(|op| is_transaction(op).then_some(Fault::Throttle));
    assert_eq!(app.send(app.forward_auth(&key)).await.status, 503);
    assert_eq!(
        (app.current_usage(&group).await, app.balance(&group).await),
        (0, json!(["0", "0", "1"]))
    );

    app.dynamo.inject_once(Fault::LoseResponse, is_transaction);
    app.send(app.forward_auth(&key)).await.ok();
    assert_eq!(app.balance(&group).await, json!(["0.2", "0", "0.8"]));
}

#[tokio::test]
async fn forward_auth_releases_its_hold_once_if_a_committed_transaction_seems_to_fail() {
    for later_fault in [Fault::Throttle, Fault::Error] {
        let app = TestApp::new().await;
        let (group, key) = app.prepaid_customer("1").await;
        app.update_group(&group, json!({"prices": [{"slug": MODEL, "per_request": "0.2"}]})).await;
        assert_eq!(app.start_call(&key, 1, 1).await["code"], "VALID");

        let mut faults =
            std::iter::once(Fault::ErrorAfterApplying).chain(std::iter::repeat(later_fault));
        app.dynamo.inject(move |op| is_transaction(op).then(|| faults.next().unwrap()));
        let response = app.send(app.forward_auth(&key)).await;
        assert_eq!(app.balance(&group).await, json!(["0.2", "0.2", "0.8"]));
        assert_eq!(response.status, 200, "a call was charged but not admitted");
    }
}

#[tokio::test]
async fn a_hold_that_fails_at_one_account_is_cancelled_at_the_others() {
    let app = TestApp::new().await;
    // Accounts are written together, or in order if they are nearly full.
    for amount in ["1000", "1"] {
        let root = app.create_cascading_group(&[]).await;
        let child = app.create_child(&root, &[]).await;
        for group in [&root, &child] {
            app.set_budgets(group, &[("TOTAL", amount)]).await;
        }
        let body = json!({"key": app.mint(&child).await, "model": MODEL, "tokens": 10});
        let spared = child.clone();
        app.dynamo
            .inject(move |op| (is_hold(op) && !op.mentions(&spared)).then_some(Fault::Throttle));
        app.verify(body).await.error(503, "STORAGE_UNAVAILABLE");
        app.dynamo.clear_faults();
        assert_eq!(app.balance(&child).await, json!(["0", "0", amount]));
    }
}
