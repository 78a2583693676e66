//! Tests of the route that shows a group's current usage against its limits.

use crate::support::*;

#[tokio::test]
async fn shows_usage_against_the_nearest_limit_of_each_type() {
    let app = TestApp::new().await;
    let root = app
        .create_cascading_group(&[limit("TOKEN", "DAY", 1000), limit("REQUEST", "DAY", 50)])
        .await;
    let models = json!([
        model(MODEL, &[limit("TOKEN", "DAY", 100)]),
        model("rated", &[limit("TOKEN", "MINUTE", 5)])
    ]);
    let child = text(
        &app.post("groups", group_body("acct", models, json!({"parent_group_id": root})))
            .await
            .ok()["id"],
    );
    let expected = |tokens: Value, requests: Value, reset_at: Value| {
        json!({"customer_id": "acct", "usage": {MODEL: [
            {"type": "TOKEN", "unit": "DAY", "threshold": 100, "current_usage": tokens, "reset_at": reset_at},
            {"type": "REQUEST", "unit": "DAY", "threshold": 50, "current_usage": requests, "reset_at": reset_at},
        ]}})
    };
    let usage = async || app.get(&format!("groups/{child}/usage")).await.ok();
    let unused = expected(json!(null), json!(null), json!(null));
    assert_eq!(usage().await, unused);

    let key = app.mint(&child).await;
    app.verify_call(&key, 7).await;
    app.verify_call(&app.mint(&root).await, 500).await;
    assert_eq!(app.report(&key, 30, "r1").await.ok(), json!({"ok": true}));
    assert_eq!(usage().await, expected(json!(37), json!(2), json!("2030-01-02T00:00:00Z")));
    assert_eq!(app.current_usage(&root).await, 537);
    app.set_time(NOON + 12 * HOUR);
    assert_eq!(usage().await, unused);
}
