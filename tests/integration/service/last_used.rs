//! Tests of the best-effort write of a key's `last_used_at`.

use std::time::Duration;

use crate::support::*;

async fn last_used(app: &TestApp, key: &str) -> Value {
    app.get(&format!("api_keys?prefix={}", prefix(key))).await.ok()["last_used_at"].clone()
}

#[tokio::test]
async fn is_written_at_most_hourly_and_in_parallel_with_the_counter() {
    let app = TestApp::new().await;
    app.dynamo.intercept_last_used_writes();
    let group = app.create_group(&[limit("REQUEST", "DAY", 9)]).await;
    let key = app.mint(&group).await;
    app.verdict_code(&key).await;
    app.patch(&format!("groups/{group}"), json!({"enabled": false})).await.ok();
    app.verify_call(&key, 0).await;
    assert!(last_used(&app, &key).await.is_null());
    app.patch(&format!("groups/{group}"), json!({"enabled": true})).await.ok();

    // The first also queries the group's account, in case it has a budget.
    let steps =
        [(0, [2, 2], "12:00:00"), (HOUR, [1, 1], "12:00:00"), (HOUR + SECOND, [1, 2], "13:00:01")];
    for (time, waves, last_used_at) in steps {
        app.set_time(NOON + time);
        app.dynamo.assert_round_trips(&waves, app.verify_call(&key, 0)).await;
        assert_eq!(last_used(&app, &key).await, format!("2030-01-01T{last_used_at}Z"));
    }
}

#[tokio::test]
async fn a_failed_or_delayed_write_neither_fails_the_call_nor_undoes_an_update() {
    let app = TestApp::new().await;
    app.dynamo.intercept_last_used_writes();
    let (group, other) = (app.create_group(&[]).await, app.create_group(&[]).await);
    // The service waits a twentieth of this timeout for the `last_used_at` write.
    let short_timeout = app.new_instance(InstanceOptions {
        attempt_timeout: Duration::from_secs(20),
        ..DEFAULT_OPTIONS
    });
    for (change, code) in
        [(json!({"enabled": false, "group_id": other}), "DISABLED"), (json!(null), "REVOKED")]
    {
        let key = app.mint(&group).await;
        app.dynamo.inject(|op| op.is_write().then_some(Fault::Error));
        assert_eq!(short_timeout.verify_call(&key, 0).await["code"], "VALID");

        let gate = app.dynamo.block_first(DynamoOp::is_write);
        assert_eq!(short_timeout.verify_call(&key, 0).await["code"], "VALID");
        assert!(last_used(&app, &key).await.is_null());
        let path = format!("api_keys?prefix={}", prefix(&key));
        if change.is_null() { app.revoke(&key).await } else { app.patch(&path, change).await }.ok();
        let mut expected = app.get(&path).await.ok();
        gate.release().await;
        expected["last_used_at"] = json!("2030-01-01T12:00:00Z");
        assert_eq!(
            (app.get(&path).await.ok(), app.verdict_code(&key).await),
            (expected, code.to_owned())
        );
    }
}

#[tokio::test]
async fn a_delayed_write_does_not_move_the_timestamp_backwards() {
    let app = TestApp::new().await;
    app.dynamo.intercept_last_used_writes();
    let key = app.mint(&app.create_group(&[]).await).await;
    let short_timeout = app.new_instance(InstanceOptions {
        attempt_timeout: Duration::from_secs(20),
        ..DEFAULT_OPTIONS
    });
    // In the first round, the key has no `last_used_at` yet.
    for (time, last_used_at) in [(NOON, "12:10:00"), (NOON + 2 * HOUR, "14:10:00")] {
        app.set_time(time);
        let gate = app.dynamo.block_first(DynamoOp::is_write);
        short_timeout.verify_call(&key, 0).await;
        app.set_time(time + 10 * MINUTE);
        app.verify_call(&key, 0).await;
        gate.release().await;
        assert_eq!(last_used(&app, &key).await, format!("2030-01-01T{last_used_at}Z"));
    }
}

#[tokio::test]
async fn is_written_to_every_matching_record() {
    let app = TestApp::new().await;
    let group = app.create_group(&[]).await;
    app.register(&group, &key(1)).await.ok();
    app.send(app.adoption(&group, json!({"digest": digest("sha256", &key(1))}))).await.ok();
    app.verify_call(&key(1), 0).await;
    let listed = app.get(&format!("groups/{group}/api_keys")).await.ok();
    let last_used_at = listed["items"].as_array().unwrap().iter().map(|key| &key["last_used_at"]);
    assert_eq!(Vec::from_iter(last_used_at), ["2030-01-01T12:00:00Z"; 2]);
}
