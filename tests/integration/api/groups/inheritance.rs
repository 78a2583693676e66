//! Tests of `inherit_models`, which gives a group its parent's models.

use crate::support::*;

async fn create_inheriting_group(
    world: &World,
    parent: &str,
    external_id: &str,
    models: Value,
) -> String {
    let mut group = new_group(external_id, models, json!({"parent_group_id": parent}));
    group["inherit_models"] = json!(true);
    text(&world.post("groups", group).await.ok()["id"])
}

async fn update_group(world: &World, group: &str, change: Value) -> Value {
    world.patch(&format!("groups/{group}"), change).await.ok()
}

#[tokio::test]
async fn an_inheriting_group_tracks_its_parents_models_and_limits() {
    let world = World::new().await;
    let daily = [limit("REQUEST", "DAY", 2)];
    let root = world.group(&[]).await;
    let middle = create_inheriting_group(&world, &root, "middle", json!([{"slug": "own"}])).await;
    let leaf = create_inheriting_group(&world, &middle, "leaf", json!([])).await;
    let key = world.mint(&leaf).await;
    update_group(&world, &root, json!({"models": [model(MODEL, &daily), {"slug": "new"}]})).await;
    let expected =
        json!([model("own", &[]), model(MODEL, &[sourced(&daily[0], &root)]), model("new", &[])]);
    assert_eq!(world.verify(json!({"key": key})).await.ok()["effective_models"], expected);
    assert_eq!((world.admitted(&key, 3).await, world.used(&leaf).await), (2, 2));

    assert_eq!(
        update_group(&world, &middle, json!({"inherit_models": false})).await["inherit_models"],
        false
    );
    let fetched = world.get(&format!("groups/{leaf}")).await.ok();
    assert_eq!(fetched["effective_models"], json!([model("own", &[])]));
    assert_eq!(world.spend(&key, 0).await["code"], "MODEL_NOT_ALLOWED");
}

#[tokio::test]
async fn a_removed_model_stays_allowed_while_the_parent_has_it() {
    let world = World::new().await;
    let root = world.group(&[]).await;
    let middle = create_inheriting_group(
        &world,
        &root,
        "middle",
        json!([model(MODEL, &[limit("REQUEST", "DAY", 0)])]),
    )
    .await;
    let keys = [world.mint(&middle).await, world.mint(&world.child(&middle, &[]).await).await];
    let steps = [(&middle, "VALID"), (&root, "MODEL_NOT_ALLOWED")];
    for (group, code) in steps {
        update_group(&world, group, json!({"models": []})).await;
        for key in &keys {
            assert_eq!(world.spend(key, 0).await["code"], code);
        }
    }
}

#[tokio::test]
async fn a_root_cannot_inherit_and_models_are_required_unless_inherited() {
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
