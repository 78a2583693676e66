//! Tests that limits stay exact under concurrent calls from several instances.

use super::mint_key_with_limits;
use crate::support::*;

/// Sends `calls` concurrent calls, spread over `keys`, and counts those admitted for each key.
async fn count_admitted_concurrently(app: &TestApp, keys: &[String], calls: usize) -> Vec<usize> {
    // Each call uses four sockets: both ends of both hops to the table.
    assert!(rlimit::increase_nofile_limit(10_000).unwrap() > 5_000, "raise `ulimit -n`");
    let verdicts = run_concurrently(app, calls, |instance, index| {
        let key = keys[index / 4 % keys.len()].clone();
        async move { (instance.verify_call(&key, 0).await["valid"] == true).then_some(key) }
    });
    let admitted: Vec<String> = verdicts.await.into_iter().flatten().collect();
    keys.iter().map(|key| admitted.iter().filter(|other| *other == key).count()).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn exactly_100_of_1000_concurrent_calls_are_admitted() {
    let app = TestApp::new().await;
    let group =
        app.create_group(&[limit("REQUEST", "MINUTE", 100), limit("REQUEST", "DAY", 5000)]).await;
    let keys = [app.mint(&group).await, app.mint(&group).await];
    assert_eq!(count_admitted_concurrently(&app, &keys, 1000).await.iter().sum::<usize>(), 100);
    assert_eq!(app.current_usage(&group).await, 100);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cascading_pool_admits_exactly_its_limit_and_refunds_rejected_calls() {
    let app = TestApp::new().await;
    let daily = |threshold| [limit("REQUEST", "DAY", threshold)];
    let parent = app.create_cascading_group(&daily(100)).await;
    let children =
        [app.create_child(&parent, &daily(70)).await, app.create_child(&parent, &daily(70)).await];
    let keys = [app.mint(&children[0]).await, app.mint(&children[1]).await];
    let admitted = count_admitted_concurrently(&app, &keys, 1000).await;
    assert_eq!((admitted.iter().sum::<usize>(), app.current_usage(&parent).await), (100, 100));
    for (child, admitted) in children.iter().zip(admitted) {
        assert!(admitted <= 70);
        assert_eq!(app.current_usage(child).await, admitted as u64);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_childs_rejected_calls_do_not_charge_its_sibling_or_ancestors() {
    let app = TestApp::new().await;
    let limits =
        |threshold| [limit("REQUEST", "DAY", threshold), limit("REQUEST", "MINUTE", threshold)];
    let root = app.create_cascading_group(&limits(1_000_000)).await;
    let parent = app.create_child(&root, &limits(20)).await;
    let noisy = [app.mint(&app.create_child(&parent, &limits(10)).await).await];
    let quiet = app.mint(&app.create_child(&parent, &[]).await).await;
    let (flooded, served) = tokio::join!(
        count_admitted_concurrently(&app, &noisy, 200),
        app.count_admitted(&quiet, 10)
    );
    assert_eq!((flooded[0], served, app.current_usage(&root).await), (10, 10, 20));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_saturated_rate_limit_wastes_few_writes() {
    let app = TestApp::new().await;
    let key = mint_key_with_limits(&app, &[limit("REQUEST", "SECOND", 20)]).await;
    let instances: Vec<TestApp> = (0..16).map(|_| app.new_instance(DEFAULT_OPTIONS)).collect();
    // Delay writes so that each round's reads precede them, as with 25 ms of latency to DynamoDB.
    app.dynamo
        .inject(|op| op.is_write().then_some(Fault::Stall(std::time::Duration::from_millis(80))));
    app.dynamo.take_ops();
    let mut admitted = 0;
    for round in 0..60 {
        app.set_time(NOON + 900 + round * 50);
        let verdicts = futures_util::future::join_all(
            instances.iter().map(|instance| instance.count_admitted(&key, 1)),
        );
        admitted += verdicts.await.iter().sum::<usize>();
    }
    let writes = app.dynamo.take_ops().iter().filter(|op| op.is_write()).count();
    assert!(admitted >= 70 && writes <= 2 * admitted, "{writes} writes admitted {admitted}");
}

#[tokio::test]
async fn calls_within_the_limit_do_not_conflict_when_writes_are_reordered() {
    let app = TestApp::new().await;
    let key = mint_key_with_limits(&app, &[limit("REQUEST", "SECOND", 1000)]).await;
    app.verify_call(&key, 0).await;
    app.set_time(NOON + 100);
    app.dynamo.take_ops();
    let gate = app.dynamo.block_first(DynamoOp::is_write);
    let (slow, ()) = tokio::join!(app.verify_call(&key, 0), async {
        gate.wait_until_blocked().await;
        app.set_time(NOON + 900);
        assert_eq!(app.count_admitted(&key, 3).await, 3);
        gate.release().await;
    });
    assert_eq!(slow["allowances"][0]["remaining"], 995);
    assert_eq!(app.dynamo.take_ops().iter().filter(|op| op.is_write()).count(), 4);
}
