//! Tests of pausing a key or group, moving a key, and looking one up by prefix.

use crate::support::*;

fn key_path(key: &str) -> String {
    format!("api_keys?prefix={}", escape(&prefix(key)))
}

#[tokio::test]
async fn keys_and_groups_can_be_created_paused() {
    let world = World::new().await;
    let group = world.group(&[]).await;
    let paused = json!({"key": key(1), "digest": digest("sha256", &key(2)), "enabled": false});
    world.send(world.registration(&group, paused.to_string())).await.ok();
    world.send(world.adoption(&group, paused.clone())).await.ok();
    let minted =
        text(&world.post(&format!("groups/{group}/api_keys"), paused).await.ok()["api_key"]);

    let mut body = new_group("paused", json!([{"slug": MODEL}]), json!({}));
    body["enabled"] = json!(false);
    let in_paused = world.mint(&text(&world.post("groups", body).await.ok()["id"])).await;
    for key in [key(1), key(2), minted, in_paused] {
        assert_eq!(world.verdict(&key).await, "DISABLED");
    }
}

#[tokio::test]
async fn pausing_covers_the_subtree_charges_nothing_and_is_reversible() {
    let world = World::new().await;
    let other = world.instance(USUAL);
    let root = world.cascading(&[limit("REQUEST", "DAY", 9)]).await;
    let child = world.child(&root, &[]).await;
    let key = world.mint(&child).await;
    for path in [format!("groups/{root}"), format!("groups/{child}"), key_path(&key)] {
        assert_eq!(other.spend(&key, 0).await["code"], "VALID");
        assert_eq!(world.patch(&path, json!({"enabled": false})).await.ok()["enabled"], false);
        world.patch(&path, json!({"name": "n", "metadata": {"name": "n"}})).await.ok();
        assert_eq!(other.spend(&key, 0).await["code"], "DISABLED");
        assert_eq!(world.get(&key_path(&key)).await.ok()["state"], "DISABLED");
        world.mint(&child).await;
        world.patch(&path, json!({"enabled": true})).await.ok();
    }
    assert_eq!(world.used(&root).await, 3);
}

#[tokio::test]
async fn lookup_by_prefix_returns_the_highest_priority_state() {
    let world = World::new().await;
    let group = text(
        &world.post("groups", new_group("acct", json!([{"slug": "m"}]), json!({}))).await.ok()["id"],
    );
    let key = format!("a+b/?&=%41 é#{}", key(1));
    let body = json!({"key": key, "name": "n", "expires_at": "2030-01-01T13:00:00Z"});
    world.send(world.registration(&group, body.to_string())).await.ok();
    let mut expected = json!({
        "prefix": prefix(&key), "name": "n", "enabled": true, "state": "VALID",
        "created_at": "2030-01-01T12:00:00Z", "expires_at": "2030-01-01T13:00:00Z",
        "group_id": group, "external_entity_id": "acct",
        "allowed_models": null, "rate_limits": [], "usage_limits": [], "last_used_at": null,
    });
    let path = key_path(&key);
    for gateway in [Gateway::Http, Gateway::Rest, Gateway::FunctionUrl] {
        assert_eq!(world.send(world.request("GET", &path).through(gateway)).await.ok(), expected);
    }
    world.set_time(NOON + HOUR);
    assert_eq!(world.get(&path).await.ok()["state"], "EXPIRED");
    (expected["enabled"], expected["state"]) = (json!(false), json!("DISABLED"));
    assert_eq!(world.patch(&path, json!({"enabled": false})).await.ok(), expected);
    world.revoke(&key).await.ok();
    expected["state"] = json!("REVOKED");
    assert_eq!(world.get(&path).await.ok(), expected);
    world.patch(&path, json!({"enabled": true})).await.error(404, "KEY_NOT_FOUND");

    world.get("api_keys?prefix=0123456789abcdef").await.error(404, "KEY_NOT_FOUND");
    for query in ["", "?prefix=", &format!("?prefix={}", escape(&key))] {
        world.get(&format!("api_keys{query}")).await.invalid("first 16 characters");
    }
}

#[tokio::test]
async fn a_moved_key_charges_its_new_group_and_past_usage_stays_with_the_old() {
    let world = World::new().await;
    let other = world.instance(USUAL);
    let old = world.group(&[limit("REQUEST", "DAY", 2)]).await;
    let pool = world.cascading(&[limit("REQUEST", "DAY", 3)]).await;
    let new = world.child(&pool, &[]).await;
    let key = world.mint(&old).await;
    assert_eq!(other.admitted(&key, 3).await, 2);

    let path = format!("groups/{old}/api_keys/{}", prefix(&key));
    world.patch(&path, json!({"group_id": new})).await.ok();
    world.get(&path).await.error(404, "KEY_NOT_FOUND");
    assert_eq!(world.listed(&format!("groups/{old}/api_keys"), "prefix", 9).await, [""; 0]);
    assert_eq!(world.listed(&format!("groups/{new}/api_keys"), "prefix", 9).await, [prefix(&key)]);
    assert_eq!(other.admitted(&key, 4).await, 3);
    assert_eq!([world.used(&old).await, world.used(&pool).await], [2, 3]);
    world.delete(&format!("groups/{old}")).await.ok();
    assert_eq!(other.verdict(&key).await, "VALID");

    let foreign = world.neighbour().await.group(&[]).await;
    let move_to = async |group: &str| {
        let body = json!({"group_id": group, "name": "lost"});
        world.send_harmless(world.request("PATCH", &key_path(&key)).json(body)).await
    };
    for missing in [&old, "aaaaaaaaaaaa", "nonsense"] {
        move_to(missing).await.error(404, "GROUP_NOT_FOUND");
    }
    move_to(&foreign).await.error(403, "FOREIGN_GROUP");
    world.delete(&format!("groups/{pool}")).await.ok();
    move_to(&world.group(&[]).await).await.error(404, "KEY_NOT_FOUND");
}
