//! Tests of the route that shows a group's current usage against its limits.

use crate::support::*;

#[tokio::test]
async fn shows_usage_against_the_nearest_limit_of_each_type() {
    let world = World::new().await;
    let root = world.cascading(&[limit("TOKEN", "DAY", 1000), limit("REQUEST", "DAY", 50)]).await;
    let models = json!([
        model(MODEL, &[limit("TOKEN", "DAY", 100)]),
        model("rated", &[limit("TOKEN", "MINUTE", 5)])
    ]);
    let child = text(
        &world
            .post("groups", new_group("acct", models, json!({"parent_group_id": root})))
            .await
            .ok()["id"],
    );
    let expected = |tokens: Value, requests: Value, reset_at: Value| {
        json!({"customer_id": "acct", "usage": {MODEL: [
            {"type": "TOKEN", "unit": "DAY", "threshold": 100, "current_usage": tokens, "reset_at": reset_at},
            {"type": "REQUEST", "unit": "DAY", "threshold": 50, "current_usage": requests, "reset_at": reset_at},
        ]}})
    };
    let usage = async || world.get(&format!("groups/{child}/usage")).await.ok();
    let unused = expected(json!(null), json!(null), json!(null));
    assert_eq!(usage().await, unused);

    let key = world.mint(&child).await;
    world.spend(&key, 7).await;
    world.spend(&world.mint(&root).await, 500).await;
    assert_eq!(world.report(&key, 30, "r1").await.ok(), json!({"ok": true}));
    assert_eq!(usage().await, expected(json!(37), json!(2), json!("2030-01-02T00:00:00Z")));
    assert_eq!(world.used(&root).await, 537);
    world.set_time(NOON + 12 * HOUR);
    assert_eq!(usage().await, unused);
}
