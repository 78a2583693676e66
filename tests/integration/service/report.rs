//! Tests of counting and deduplicating usage reports.

use crate::support::*;

async fn create_limited_group_and_key(world: &World) -> (String, String) {
    let group = world.group(&[limit("TOKEN", "DAY", 100)]).await;
    let key = world.mint(&group).await;
    (group, key)
}

#[tokio::test]
async fn a_report_counts_even_over_the_limit_or_after_revocation() {
    let world = World::new().await;
    let root = world.cascading(&[limit("TOKEN", "DAY", 100)]).await;
    let child = world.child(&root, &[]).await;
    let key = world.mint(&child).await;
    world.report(&key, 150, "r1").await.ok();
    assert_eq!(world.spend(&key, 0).await["code"], "USAGE_EXCEEDED");
    world.revoke(&key).await.ok();
    world.report(&key, 10, "r2").await.ok();
    world.delete(&format!("groups/{child}")).await.ok();
    world.report(&key, 1, "r3").await.ok();
    assert_eq!(world.used(&root).await, 161);

    world.report(&format!("{key}x"), 1, "r4").await.error(404, "KEY_NOT_FOUND");
    world.report(&key, 1, "").await.invalid("request_id must be a string of 1 to 255");
    world
        .post("usage", json!({"key": key, "model": MODEL, "request_id": "r"}))
        .await
        .invalid("tokens is required");
}

#[tokio::test]
async fn reports_are_deduplicated_for_24_hours_by_request_id_key_and_model() {
    let world = World::new().await;
    let (group, key) = create_limited_group_and_key(&world).await;
    for (time, used) in [(NOON, 10), (NOON, 10), (NOON + 24 * HOUR - 1, 0), (NOON + 24 * HOUR, 10)]
    {
        world.set_time(time);
        world.report(&key, 10, "r1").await.ok();
        assert_eq!(world.used(&group).await, used);
    }
    let second = world.mint(&group).await;
    let other_model =
        json!({"key": second, "model": "lab/other", "tokens": 10, "request_id": "r1"});
    world.post("usage", other_model).await.ok();
    world.report(&second, 10, "r1").await.ok();
    assert_eq!(world.used(&group).await, 20);

    let other = world.neighbour().await;
    let (group, key) = create_limited_group_and_key(&other).await;
    other.report(&key, 10, "r1").await.ok();
    assert_eq!(other.used(&group).await, 10);
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_duplicate_reports_count_once() {
    let world = World::new().await;
    let (group, key) = create_limited_group_and_key(&world).await;
    let reports = at_once(&world, 16, |instance, index| {
        let key = key.clone();
        async move { instance.report(&key, 10, &format!("r{}", index % 2)).await.ok() }
    });
    reports.await;
    assert_eq!(world.used(&group).await, 20);
}

#[tokio::test]
async fn a_failed_report_counts_once_when_retried() {
    let world = World::new().await;
    let (group, key) = create_limited_group_and_key(&world).await;
    world.tap.inject(|op| (op.name == "UpdateItem").then_some(Fault::Error));
    world.report(&key, 10, "r1").await.error(503, "STORAGE_UNAVAILABLE");
    world.tap.heal();
    world.report(&key, 10, "r1").await.ok();
    assert_eq!(world.used(&group).await, 10);

    // This report also fails to release its lease, so the retry must wait for the lease to expire.
    let mut writes = 0;
    world.tap.inject(move |op| {
        writes += usize::from(op.is_write());
        (writes > 1).then_some(Fault::Error)
    });
    world.report(&key, 10, "r2").await.error(503, "STORAGE_UNAVAILABLE");
    world.tap.heal();
    world.set_time(NOON + 15 * SECOND);
    world.report(&key, 10, "r2").await.ok();
    assert_eq!(world.used(&group).await, 20);

    // This report's lease is written, although every attempt to write it returns an error.
    world.tap.inject(|op| op.mentions("holds_until <=").then_some(Fault::ErrorAfter));
    world.report(&key, 10, "r3").await.error(503, "STORAGE_UNAVAILABLE");
    world.tap.heal();
    world.report(&key, 10, "r3").await.ok();
    assert_eq!(world.used(&group).await, 30);
}
