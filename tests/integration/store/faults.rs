//! Tests of DynamoDB faults, injected one at a time. The `soak` test combines them.

use crate::support::*;

/// A fault plan that fails the first attempt at each operation.
fn fail_first_attempts(fault: Fault) -> impl FnMut(&DynamoOp) -> Option<Fault> {
    let mut attempted = Vec::new();
    move |op| {
        let name = op.name.clone() + &op.body["ConditionExpression"].to_string();
        let is_first = !attempted.contains(&name);
        attempted.push(name);
        is_first.then(|| fault.clone())
    }
}

#[tokio::test]
async fn every_route_retries_a_transient_fault_and_takes_effect_once() {
    let base = TestApp::new().await;
    for fault in [
        Fault::LoseResponse,
        Fault::ErrorAfterApplying,
        Fault::Error,
        Fault::Throttle,
        Fault::Conflict,
        Fault::Partial,
    ] {
        base.dynamo.clear_faults();
        let app = base.other_workspace().await;
        for Route { template, request, .. } in every_route(&app).await {
            app.dynamo.inject(fail_first_attempts(fault.clone()));
            let response = app.send(request).await;
            assert_eq!(response.status, 200, "{template} under {fault:?}: {response:?}");
        }
        let groups = app.list_field("groups", "id", 100).await;
        assert_eq!((groups.len(), app.current_usage(&groups[0]).await), (1, 1), "{fault:?}");
    }
}

#[tokio::test]
async fn an_outage_at_any_step_of_any_route_returns_503() {
    let app = TestApp::new().await;
    for Route { template, request, .. } in every_route(&app).await {
        for healthy_calls in 0.. {
            let mut calls = 0;
            app.dynamo.inject(move |_| {
                calls += 1;
                (calls > healthy_calls).then_some(Fault::Error)
            });
            let response = app.send(request.clone()).await;
            if response.status == 200 {
                assert!(healthy_calls > 0, "{template}");
                break;
            }
            response.error(503, "STORAGE_UNAVAILABLE");
        }
    }
}

#[tokio::test]
async fn a_retried_create_recognises_its_own_write_without_token_deduplication() {
    let app = TestApp::new().await;
    let gate = app.dynamo.block_first(DynamoOp::is_write);
    let (response, ()) = tokio::join!(app.try_create_group(json!({}), &[]), async {
        gate.wait_until_blocked().await;
        let mut duplicate = app.dynamo.take_ops().pop().unwrap().body;
        duplicate["ClientRequestToken"] = json!("another");
        app.dynamo.send_directly("TransactWriteItems", duplicate).await;
        gate.release().await;
    });
    assert_eq!(app.list_field("groups", "id", 100).await, [text(&response.ok()["id"])]);
}

#[tokio::test]
async fn an_update_whose_response_is_lost_is_applied_once() {
    let app = TestApp::new().await;
    let group = app.create_group(&[]).await;
    let key_path = format!("groups/{group}/api_keys/{}", prefix(&app.mint(&group).await));
    for (path, kind) in [(key_path, "key"), (format!("groups/{group}"), "groups")] {
        app.dynamo.inject_once(Fault::LoseResponse, DynamoOp::is_write);
        app.patch(&path, json!({"name": "n", "metadata": {"name": "n"}})).await.ok();
        assert_eq!(app.dynamo.items_of_kind(kind).await[0]["revision"]["N"], "1");
    }
}

#[tokio::test]
async fn a_refund_is_retried_only_if_it_was_definitely_not_applied() {
    let app = TestApp::new().await;
    let daily = [limit("TOKEN", "DAY", 100)];
    for (fault, expected_usage) in
        [(Fault::LoseResponse, 20), (Fault::Throttle, 20), (Fault::Error, 25)]
    {
        let root = app.create_cascading_group(&daily).await;
        let child = app.create_child(&root, &daily).await;
        let key = app.mint(&child).await;
        app.verify_call(&key, 20).await;

        let mut on_refund = Some(fault);
        app.dynamo.inject(move |op| match op.is_write() {
            true if op.mentions(&format!("#{root}#")) => Some(Fault::Error),
            true => on_refund.take_if(|_| op.mentions(r#""-5""#)),
            false => None,
        });
        app.verify(json!({"key": key, "model": MODEL, "tokens": 5}))
            .await
            .error(503, "STORAGE_UNAVAILABLE");
        app.dynamo.clear_faults();
        assert_eq!(app.current_usage(&child).await, expected_usage);
    }
}

#[tokio::test]
async fn a_missing_ancestor_fails_closed() {
    let app = TestApp::new().await;
    let root = app.create_cascading_group(&[limit("REQUEST", "DAY", 1)]).await;
    let key = app.mint(&app.create_child(&root, &[]).await).await;
    let address = json!({"pk": {"S": format!("groups#{}", app.workspace)}, "sk": {"S": root}});
    app.dynamo.send_directly("DeleteItem", json!({"Key": address})).await;
    app.verify(json!({"key": key, "model": MODEL})).await.error(503, "STORAGE_UNAVAILABLE");
    app.get("groups").await.error(503, "STORAGE_UNAVAILABLE");
}

#[tokio::test]
async fn a_throttled_transaction_is_logged_as_throttling_after_few_attempts() {
    let app = TestApp::new().await;
    let key = app.mint(&app.create_group(&[]).await).await;
    app.dynamo.inject(|op| (op.name == "TransactWriteItems").then_some(Fault::Throttle));
    app.dynamo.take_ops();
    app.report(&key, 10, "r1").await.error(503, "STORAGE_UNAVAILABLE");
    let names = app.dynamo.take_op_names();
    assert_eq!(names.iter().filter(|name| *name == "TransactWriteItems").count(), 4);
    assert!(app.take_log().contains("DynamoDB throttled the request (ThrottlingError)"));
}
