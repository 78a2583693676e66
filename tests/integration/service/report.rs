//! Tests of counting and deduplicating usage reports.

use crate::support::*;

async fn create_limited_group_and_key(app: &TestApp) -> (String, String) {
    let group = app.create_group(&[limit("TOKEN", "DAY", 100)]).await;
    let key = app.mint(&group).await;
    (group, key)
}

#[tokio::test]
async fn a_report_counts_even_over_the_limit_or_after_revocation() {
    let app = TestApp::new().await;
    let root = app.create_cascading_group(&[limit("TOKEN", "DAY", 100)]).await;
    let child = app.create_child(&root, &[]).await;
    let key = app.mint(&child).await;
    app.report(&key, 150, "r1").await.ok();
    assert_eq!(app.verify_call(&key, 0).await["code"], "USAGE_EXCEEDED");
    app.revoke(&key).await.ok();
    app.report(&key, 10, "r2").await.ok();
    app.delete(&format!("groups/{child}")).await.ok();
    app.report(&key, 1, "r3").await.ok();
    assert_eq!(app.current_usage(&root).await, 161);

    app.report(&format!("{key}x"), 1, "r4").await.error(404, "KEY_NOT_FOUND");
    app.report(&key, 1, "").await.invalid("request_id must be a string of 1 to 255");
    app.post("usage", json!({"key": key, "model": MODEL, "request_id": "r"}))
        .await
        .invalid("tokens is required");
}

#[tokio::test]
async fn reports_are_deduplicated_for_24_hours_by_request_id_key_and_model() {
    let app = TestApp::new().await;
    let (group, key) = create_limited_group_and_key(&app).await;
    for (time, used) in [(NOON, 10), (NOON, 10), (NOON + 24 * HOUR - 1, 0), (NOON + 24 * HOUR, 10)]
    {
        app.set_time(time);
        app.report(&key, 10, "r1").await.ok();
        assert_eq!(app.current_usage(&group).await, used);
    }
    let second = app.mint(&group).await;
    let other_model =
        json!({"key": second, "model": "lab/other", "tokens": 10, "request_id": "r1"});
    app.post("usage", other_model).await.ok();
    app.report(&second, 10, "r1").await.ok();
    assert_eq!(app.current_usage(&group).await, 20);

    let other = app.other_workspace().await;
    let (group, key) = create_limited_group_and_key(&other).await;
    other.report(&key, 10, "r1").await.ok();
    assert_eq!(other.current_usage(&group).await, 10);
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_duplicate_reports_count_once() {
    let app = TestApp::new().await;
    let (group, key) = create_limited_group_and_key(&app).await;
    let reports = run_concurrently(&app, 16, |instance, index| {
        let key = key.clone();
        async move { instance.report(&key, 10, &format!("r{}", index % 2)).await.ok() }
    });
    reports.await;
    assert_eq!(app.current_usage(&group).await, 20);
}
