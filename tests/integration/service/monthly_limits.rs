//! Tests of usage limits per calendar month.

use crate::support::*;

const DAY: i64 = 24 * HOUR;
const FEBRUARY: i64 = NOON - 12 * HOUR + 31 * DAY;

#[tokio::test]
async fn a_monthly_limit_applies_with_a_daily_one_and_resets_on_the_first() {
    let app = TestApp::new().await;
    let (daily, monthly) = (limit("REQUEST", "DAY", 3), limit("REQUEST", "MONTH", 7));
    let group = app.create_group(&[daily, monthly.clone()]).await;
    let key = app.mint(&group).await;
    for (day, admitted) in [(0, 3), (10, 3), (20, 1), (30, 0)] {
        app.set_time(NOON + day * DAY);
        assert_eq!(app.count_admitted(&key, 4).await, admitted);
    }
    let rejection = app.verify_call(&key, 0).await;
    assert_eq!(
        json!([rejection["code"], rejection["limit"], rejection["retry_after_seconds"]]),
        json!(["USAGE_EXCEEDED", with_source_group(&monthly, &group), 12 * 60 * 60])
    );
    let usage = json!([
        {"type": "REQUEST", "unit": "DAY", "threshold": 3, "current_usage": null, "reset_at": null},
        {"type": "REQUEST", "unit": "MONTH", "threshold": 7, "current_usage": 7, "reset_at": "2030-02-01T00:00:00Z"},
    ]);
    assert_eq!(app.get(&format!("groups/{group}/usage")).await.ok()["usage"][MODEL], usage);
    app.set_time(FEBRUARY);
    assert_eq!(app.count_admitted(&key, 4).await, 3);
    assert!(app.dynamo.items_of_kind("counter").await[0]["REQUEST_MONTH_720"].is_null());
}

#[tokio::test]
async fn refunds_apply_at_every_level_across_midnight_but_not_across_months() {
    let app = TestApp::new().await;
    let monthly = limit("TOKEN", "MONTH", 1000);
    let root = app.create_cascading_group(std::slice::from_ref(&monthly)).await;
    let child = app.create_child(&root, &[monthly, limit("TOKEN", "DAY", 1000)]).await;
    let key = app.mint(&child).await;
    for (midnight, used) in [(NOON + 12 * HOUR, 50 + 30), (FEBRUARY, 50)] {
        app.set_time(midnight - SECOND);
        let verdict = app.verify_call(&key, 400).await;
        app.set_time(midnight);
        app.verify_call(&key, 50).await;
        app.settle(&key, &verdict, 30).await.ok();
        assert_eq!([app.current_usage(&root).await, app.current_usage(&child).await], [used; 2]);
    }
}

#[tokio::test]
async fn a_monthly_count_survives_temporary_removal_of_its_limit() {
    let app = TestApp::new().await;
    let monthly = [limit("TOKEN", "MONTH", 1000)];
    let group = app.create_group(&monthly).await;
    let key = app.mint(&group).await;
    app.verify_call(&key, 400).await;
    app.set_limits(&group, &[limit("TOKEN", "DAY", 1000)]).await.ok();
    app.verify_call(&key, 1).await;
    let counter = &app.dynamo.items_of_kind("counter").await[0];
    assert_eq!(counter["ttl"]["N"], ((FEBRUARY + 2 * DAY) / 1000).to_string());
    app.set_limits(&group, &monthly).await.ok();
    assert_eq!(app.current_usage(&group).await, 400);
}
