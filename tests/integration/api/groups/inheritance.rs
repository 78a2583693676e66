//! `inherit_models`.

use crate::support::*;

async fn heir(world: &World, parent: &str, external_id: &str, models: Value) -> String {
    let mut group = new_group(external_id, models, json!({"parent_group_id": parent}));
    group["inherit_models"] = json!(true);
    text(&world.post("groups", group).await.ok()["id"])
}

async fn change(world: &World, group: &str, change: Value) -> Value {
    world.patch(&format!("groups/{group}"), change).await.ok()
}

#[tokio::test]
async fn a_group_that_inherits_follows_its_parent_now_and_later_with_its_limits() {
    let world = World::new().await;
    let daily = [limit("REQUEST", "DAY", 2)];
    let root = world.group(&[]).await;
    let middle = heir(&world, &root, "middle", json!([{"slug": "own"}])).await;
    let leaf = heir(&world, &middle, "leaf", json!([])).await;
    let key = world.mint(&leaf).await;
    change(&world, &root, json!({"models": [model(MODEL, &daily), {"slug": "new"}]})).await;
    let expected =
        json!([model("own", &[]), model(MODEL, &[sourced(&daily[0], &root)]), model("new", &[])]);
    assert_eq!(world.verify(json!({"key": key})).await.ok()["effective_models"], expected);
    assert_eq!((world.admitted(&key, 3).await, world.used(&leaf).await), (2, 2));

    assert_eq!(
        change(&world, &middle, json!({"inherit_models": false})).await["inherit_models"],
        false
    );
    let shown = world.get(&format!("groups/{leaf}")).await.ok();
    assert_eq!(shown["effective_models"], json!([model("own", &[])]));
    assert_eq!(world.spend(&key, 0).await["code"], "MODEL_NOT_ALLOWED");
}

#[tokio::test]
async fn dropping_an_entry_drops_only_its_limits_while_the_parent_has_the_slug() {
    let world = World::new().await;
    let root = world.group(&[]).await;
    let middle =
        heir(&world, &root, "middle", json!([model(MODEL, &[limit("REQUEST", "DAY", 0)])])).await;
    let keys = [world.mint(&middle).await, world.mint(&world.child(&middle, &[]).await).await];
    let steps = [(&middle, "VALID"), (&root, "MODEL_NOT_ALLOWED")];
    for (group, code) in steps {
        change(&world, group, json!({"models": []})).await;
        for key in &keys {
            assert_eq!(world.spend(key, 0).await["code"], code);
        }
    }
}

#[tokio::test]
async fn a_root_cannot_inherit_and_only_a_group_that_inherits_starts_with_no_models() {
    let world = World::new().await;
    let root = world.group(&[]).await;
    let mut orphan = new_group("a", json!([]), json!({}));
    orphan["inherit_models"] = json!(true);
    world.post("groups", orphan).await.invalid("needs a parent");
    world
        .patch(&format!("groups/{root}"), json!({"inherit_models": true}))
        .await
        .invalid("needs a parent");
    let empty = new_group("a", json!([]), json!({"parent_group_id": root}));
    world.post("groups", empty).await.invalid("1 to 200");
}
