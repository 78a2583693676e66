//! Tests of calls that race for the same money.

use futures_util::future::join_all;

use crate::support::*;

/// Starts `count` calls at once on 16 instances, and returns the verdicts of those admitted. Each
/// can cost 0.25, and needs 0.05.
async fn start_at_once(app: &TestApp, key: &str, count: usize) -> Vec<Value> {
    let instances = [(); 16].map(|()| app.new_instance(DEFAULT_OPTIONS));
    let calls = instances.iter().cycle().take(count).map(|app| app.start_call(key, 50, 100));
    let (admitted, rejected): (Vec<_>, Vec<_>) =
        join_all(calls).await.into_iter().partition(|verdict| verdict["valid"] == true);
    assert!(rejected.iter().all(|verdict| verdict["code"] == "RATE_LIMITED"), "{rejected:?}");
    admitted
}

#[tokio::test(flavor = "multi_thread")]
async fn two_hundred_parallel_calls_overdraw_by_less_than_one() {
    let app = TestApp::new().await;
    let (group, key) = app.prepaid_customer("1.1").await;
    let admitted = start_at_once(&app, &key, 200).await;
    let twice = admitted.iter().chain(&admitted);
    for response in join_all(twice.map(|verdict| app.finish_call(verdict, 50, 100))).await {
        response.ok();
    }
    assert_eq!(app.balance(&group).await, json!(["1.25", "0", "-0.15"]));
}

#[tokio::test(flavor = "multi_thread")]
async fn racing_calls_use_up_nested_budgets_and_leave_a_small_limit_to_those_admitted() {
    let app = TestApp::new().await;
    let root = app.create_cascading_group(&[]).await;
    let child = app.create_child(&root, &[limit("REQUEST", "DAY", 6)]).await;
    for group in [&root, &child] {
        app.set_budgets(group, &[("TOTAL", "1")]).await;
    }
    assert_eq!(start_at_once(&app, &app.mint(&child).await, 48).await.len(), 4);
    assert_eq!(
        (app.current_usage(&child).await, app.balance(&root).await),
        (4, json!(["0", "1", "1"]))
    );
}

#[tokio::test]
async fn a_call_that_loses_a_race_gives_back_what_it_has_taken_elsewhere() {
    // The slow call's write to this item is overtaken by a call that takes the last of it.
    let cases = [("counter#", "1000", 1, "limit"), ("account#", "0.25", 1000, "budget")];
    for (contended, amount, threshold, cause) in cases {
        let app = TestApp::new().await;
        let (group, key) = app.prepaid_customer(amount).await;
        app.set_limits(&group, &[limit("REQUEST", "DAY", threshold)]).await.ok();
        let gate = app.dynamo.block_first(move |op| op.is_write() && op.mentions(contended));
        let overtake = async {
            gate.wait_until_blocked().await;
            assert_eq!(app.start_call(&key, 50, 100).await["code"], "VALID");
            gate.release().await;
        };
        let (slow, ()) = tokio::join!(app.start_call(&key, 50, 100), overtake);
        assert!(slow[cause].is_object(), "{slow}");
        assert_eq!(
            (app.current_usage(&group).await, app.balance(&group).await[1].take()),
            (1, json!("0.25"))
        );
    }
}

#[tokio::test]
async fn a_call_whose_rival_has_already_been_settled_is_admitted() {
    let app = TestApp::new().await;
    let (group, key) = app.prepaid_customer("0.25").await;
    let gate = app.dynamo.block_first(|op| op.is_write() && op.mentions("account#"));
    let overtake = async {
        gate.wait_until_blocked().await;
        app.finish_call(&app.start_call(&key, 50, 100).await, 1, 0).await.ok();
        gate.release().await;
    };
    let (slow, ()) = tokio::join!(app.start_call(&key, 10, 10), overtake);
    assert_eq!(slow["code"], "VALID");
    assert_eq!(app.balance(&group).await, json!(["0.001", "0.03", "0.249"]));
}
