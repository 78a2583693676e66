use std::time::Duration;

use crate::support::*;

async fn last_used(world: &World, key: &str) -> Value {
    world.get(&format!("api_keys?prefix={}", prefix(key))).await.ok()["last_used_at"].clone()
}

#[tokio::test]
async fn a_live_key_that_asks_for_a_model_is_noted_once_an_hour_beside_its_counter() {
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
    for (time, writes, noted) in steps {
        world.set_time(NOON + time);
        world.tap.in_waves(&[1, writes], world.spend(&key, 0)).await;
        assert_eq!(last_used(&world, &key).await, format!("2030-01-01T{noted}Z"));
    }
}

#[tokio::test]
async fn a_note_that_fails_or_hangs_fails_no_call_and_undoes_no_change_when_it_lands() {
    let world = World::new().await;
    world.tap.watch_notes_of_use();
    let (group, other) = (world.group(&[]).await, world.group(&[]).await);
    // It waits a twentieth of this for a note.
    let hasty = world.instance(Options { attempt: Duration::from_secs(20), ..USUAL });
    for (change, code) in
        [(json!({"enabled": false, "group_id": other}), "DISABLED"), (json!(null), "REVOKED")]
    {
        let key = world.mint(&group).await;
        world.tap.inject(|op| op.is_write().then_some(Fault::Error));
        assert_eq!(hasty.spend(&key, 0).await["code"], "VALID");

        let gate = world.tap.hold(Op::is_write);
        assert_eq!(hasty.spend(&key, 0).await["code"], "VALID");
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
async fn a_note_that_lands_late_does_not_take_the_time_back() {
    let world = World::new().await;
    world.tap.watch_notes_of_use();
    let key = world.mint(&world.group(&[]).await).await;
    let hasty = world.instance(Options { attempt: Duration::from_secs(20), ..USUAL });
    // The first time, the key has no note yet.
    for (time, noted) in [(NOON, "12:10:00"), (NOON + 2 * HOUR, "14:10:00")] {
        world.set_time(time);
        let gate = world.tap.hold(Op::is_write);
        hasty.spend(&key, 0).await;
        world.set_time(time + 10 * MINUTE);
        world.spend(&key, 0).await;
        gate.release().await;
        assert_eq!(last_used(&world, &key).await, format!("2030-01-01T{noted}Z"));
    }
}

#[tokio::test]
async fn every_record_that_a_key_matches_is_noted() {
    let world = World::new().await;
    let group = world.group(&[]).await;
    world.register(&group, &key(1)).await.ok();
    world.send(world.adoption(&group, json!({"digest": digest("sha256", &key(1))}))).await.ok();
    world.spend(&key(1), 0).await;
    let listed = world.get(&format!("groups/{group}/api_keys")).await.ok();
    let noted = listed["items"].as_array().unwrap().iter().map(|key| &key["last_used_at"]);
    assert_eq!(Vec::from_iter(noted), ["2030-01-01T12:00:00Z"; 2]);
}
