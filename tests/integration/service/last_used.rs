//! Tests of the best-effort write of a key's `last_used_at`.

use std::time::Duration;

use crate::support::*;

async fn last_used(world: &World, key: &str) -> Value {
    world.get(&format!("api_keys?prefix={}", prefix(key))).await.ok()["last_used_at"].clone()
}

#[tokio::test]
async fn is_written_at_most_hourly_and_in_parallel_with_the_counter() {
    let world = World::new().await;
    world.tap.watch_notes_of_use();
    let group = world.group(&[limit("REQUEST", "DAY", 9)]).await;
    let key = world.mint(&group).await;
    world.verdict(&key).await;
    world.patch(&format!("groups/{group}"), json!({"enabled": false})).await.ok();
    world.spend(&key, 0).await;
    assert!(last_used(&world, &key).await.is_null());
    world.patch(&format!("groups/{group}"), json!({"enabled": true})).await.ok();

    let steps = [(0, 2, "12:00:00"), (HOUR, 1, "12:00:00"), (HOUR + SECOND, 2, "13:00:01")];
    for (time, writes, last_used_at) in steps {
        world.set_time(NOON + time);
        world.tap.in_waves(&[1, writes], world.spend(&key, 0)).await;
        assert_eq!(last_used(&world, &key).await, format!("2030-01-01T{last_used_at}Z"));
    }
}

#[tokio::test]
async fn a_failed_or_delayed_write_neither_fails_the_call_nor_undoes_an_update() {
    let world = World::new().await;
    world.tap.watch_notes_of_use();
    let (group, other) = (world.group(&[]).await, world.group(&[]).await);
    // The service waits a twentieth of this timeout for the `last_used_at` write.
    let short_timeout = world.instance(Options { attempt: Duration::from_secs(20), ..USUAL });
    for (change, code) in
        [(json!({"enabled": false, "group_id": other}), "DISABLED"), (json!(null), "REVOKED")]
    {
        let key = world.mint(&group).await;
        world.tap.inject(|op| op.is_write().then_some(Fault::Error));
        assert_eq!(short_timeout.spend(&key, 0).await["code"], "VALID");

        let gate = world.tap.hold(Op::is_write);
        assert_eq!(short_timeout.spend(&key, 0).await["code"], "VALID");
        assert!(last_used(&world, &key).await.is_null());
        let path = format!("api_keys?prefix={}", prefix(&key));
        if change.is_null() { world.revoke(&key).await } else { world.patch(&path, change).await }
            .ok();
        let mut expected = world.get(&path).await.ok();
        gate.release().await;
        expected["last_used_at"] = json!("2030-01-01T12:00:00Z");
        assert_eq!(
            (world.get(&path).await.ok(), world.verdict(&key).await),
            (expected, code.to_owned())
        );
    }
}

#[tokio::test]
async fn a_delayed_write_does_not_move_the_timestamp_backwards() {
    let world = World::new().await;
    world.tap.watch_notes_of_use();
    let key = world.mint(&world.group(&[]).await).await;
    let short_timeout = world.instance(Options { attempt: Duration::from_secs(20), ..USUAL });
    // In the first round, the key has no `last_used_at` yet.
    for (time, last_used_at) in [(NOON, "12:10:00"), (NOON + 2 * HOUR, "14:10:00")] {
        world.set_time(time);
        let gate = world.tap.hold(Op::is_write);
        short_timeout.spend(&key, 0).await;
        world.set_time(time + 10 * MINUTE);
        world.spend(&key, 0).await;
        gate.release().await;
        assert_eq!(last_used(&world, &key).await, format!("2030-01-01T{last_used_at}Z"));
    }
}

#[tokio::test]
async fn is_written_to_every_matching_record() {
    let world = World::new().await;
    let group = world.group(&[]).await;
    world.register(&group, &key(1)).await.ok();
    world.send(world.adoption(&group, json!({"digest": digest("sha256", &key(1))}))).await.ok();
    world.spend(&key(1), 0).await;
    let listed = world.get(&format!("groups/{group}/api_keys")).await.ok();
    let last_used_at = listed["items"].as_array().unwrap().iter().map(|key| &key["last_used_at"]);
    assert_eq!(Vec::from_iter(last_used_at), ["2030-01-01T12:00:00Z"; 2]);
}
