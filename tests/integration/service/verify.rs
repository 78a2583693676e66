//! Tests of verify: its verdicts, its DynamoDB round trips and its caching.

use crate::support::*;

#[tokio::test]
async fn each_verdict_has_exactly_the_expected_fields() {
    let world = World::new().await;
    let group = world.try_group(json!({}), &[limit("TOKEN", "DAY", 9)]).await.ok();
    let id = text(&group["id"]);
    world
        .send(world.registration(&id, json!({"key": key(1), "name": "prod"}).to_string()))
        .await
        .ok();
    let rejection = |code: &str| {
        json!({"valid": false, "code": code, "prefix": prefix(&key(1)), "group_id": id,
        "external_entity_id": group["metadata"]["external_entity_id"]})
    };

    let valid = json!({
        "valid": true,
        "code": "VALID",
        "prefix": prefix(&key(1)),
        "name": "prod",
        "group_id": id,
        "external_entity_id": group["metadata"]["external_entity_id"],
        "effective_models": group["effective_models"],
        "allowances": [{"type": "TOKEN", "unit": "DAY", "threshold": 9, "source_group": id, "remaining": 9}],
    });
    assert_eq!(world.spend(&key(1), 0).await, valid);
    for slug in ["lab/other", "LAB/MODEL", "", &"x".repeat(5000)] {
        assert_eq!(
            world.verify(json!({"key": key(1), "model": slug})).await.ok(),
            rejection("MODEL_NOT_ALLOWED")
        );
    }
    world.revoke(&key(1)).await.ok();
    assert_eq!(world.spend(&key(1), 0).await, rejection("REVOKED"));
    for unknown in
        ["", "short", &key(2), &prefix(&key(1)), &format!("{}x", key(1)), &"é".repeat(9000)]
    {
        assert_eq!(world.spend(unknown, 0).await, json!({"valid": false, "code": "NOT_FOUND"}));
    }
}

#[tokio::test]
async fn verifying_without_a_model_charges_nothing() {
    let world = World::new().await;
    let key = world.mint(&world.group(&[limit("TOKEN", "DAY", 1)]).await).await;
    let identify = world.request("POST", "verify").json(json!({"key": key, "tokens": 5}));
    assert_eq!(world.send_harmless(identify).await.ok()["code"], "VALID");
}

#[tokio::test]
async fn round_trips_do_not_grow_with_depth() {
    let world = World::new().await;
    let loose = [limit("REQUEST", "MINUTE", 100_000), limit("TOKEN", "DAY", 10_000_000)];
    let tight = [limit("REQUEST", "MINUTE", 3), limit("TOKEN", "DAY", 10_000_000)];
    let key_below = async |levels: &[&[Value]]| {
        let mut group = world.cascading(levels[0]).await;
        for limits in &levels[1..] {
            group = world.child(&group, limits).await;
        }
        world.mint(&group).await
    };
    let verify =
        async |key: &str, waves: &[usize]| world.tap.in_waves(waves, world.spend(key, 10)).await;

    let key = key_below(&[&[], &[], &[]]).await;
    verify(&key, &[1, 1]).await;
    verify(&key, &[1]).await;

    let key = key_below(&[&loose, &loose, &loose, &loose, &tight]).await;
    let (first, second) = (verify(&key, &[1, 1, 5]).await, verify(&key, &[1, 5]).await);
    world.tap.in_waves(&[1, 1, 5, 1], world.report(&key, 5, "r1")).await.ok();
    world.tap.in_waves(&[1, 1, 5], world.settle(&key, &first, 4)).await.ok();
    let cold = world.instance(USUAL);
    world.tap.in_waves(&[1, 1, 5, 1], cold.settle(&key, &second, 40)).await.ok();
    world.tap.in_waves(&[1, 2, 5, 1], world.instance(USUAL).report(&key, 5, "r2")).await.ok();
    verify(&key, &[1, 5]).await;
    assert_eq!(verify(&key, &[1]).await["code"], "RATE_LIMITED", "a rejection writes nothing");

    verify(&key_below(&[&loose, &tight, &tight, &tight]).await, &[1, 1, 2, 1, 1]).await;
}

#[tokio::test]
async fn cached_lookups_do_not_reveal_key_use_to_an_unauthenticated_client() {
    let world = World::new().await;
    let group = world.group(&[]).await;
    let (used, unused) = (world.mint(&group).await, world.mint(&group).await);
    world.spend(&used, 0).await;
    let mut sizes = Vec::new();
    for key in [used, unused] {
        world.tap.take();
        let forged = Request::new("POST", "verify").by(&format!("{}x", world.gateway));
        world
            .send(forged.json(json!({"key": key, "model": MODEL})))
            .await
            .error(401, "UNAUTHENTICATED");
        sizes.push(
            world.tap.take()[0].body["RequestItems"][TABLE]["Keys"].as_array().unwrap().len(),
        );
    }
    assert_eq!(sizes[0], sizes[1]);
}

#[tokio::test]
async fn a_change_applies_to_the_next_call_on_another_instance() {
    let world = World::new().await;
    let other = world.instance(USUAL);
    let root = world.group(&[limit("REQUEST", "DAY", 1)]).await;
    let child = world.child(&root, &[]).await;
    let key = world.mint(&child).await;
    let next = async || text(&other.spend(&key, 0).await["code"]);
    assert_eq!([next().await, next().await], ["VALID", "USAGE_EXCEEDED"]);

    world.set_limits(&root, &[limit("REQUEST", "DAY", 9)]).await.ok();
    assert_eq!(next().await, "VALID");
    world.patch(&format!("groups/{child}"), json!({"models": []})).await.ok();
    assert_eq!(next().await, "MODEL_NOT_ALLOWED");
    world.revoke(&key).await.ok();
    assert_eq!(next().await, "REVOKED");
}
