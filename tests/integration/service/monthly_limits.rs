//! Tests of usage limits per calendar month.

use crate::support::*;

const DAY: i64 = 24 * HOUR;
const FEBRUARY: i64 = NOON - 12 * HOUR + 31 * DAY;

#[tokio::test]
async fn a_monthly_limit_applies_with_a_daily_one_and_resets_on_the_first() {
    let world = World::new().await;
    let (daily, monthly) = (limit("REQUEST", "DAY", 3), limit("REQUEST", "MONTH", 7));
    let group = world.group(&[daily, monthly.clone()]).await;
    let key = world.mint(&group).await;
    for (day, admitted) in [(0, 3), (10, 3), (20, 1), (30, 0)] {
        world.set_time(NOON + day * DAY);
        assert_eq!(world.admitted(&key, 4).await, admitted);
    }
    let rejection = world.spend(&key, 0).await;
    assert_eq!(
        json!([rejection["code"], rejection["limit"], rejection["retry_after_seconds"]]),
        json!(["USAGE_EXCEEDED", sourced(&monthly, &group), 12 * 60 * 60])
    );
    let usage = json!([
        {"type": "REQUEST", "unit": "DAY", "threshold": 3, "current_usage": null, "reset_at": null},
        {"type": "REQUEST", "unit": "MONTH", "threshold": 7, "current_usage": 7, "reset_at": "2030-02-01T00:00:00Z"},
    ]);
    assert_eq!(world.get(&format!("groups/{group}/usage")).await.ok()["usage"][MODEL], usage);
    world.set_time(FEBRUARY);
    assert_eq!(world.admitted(&key, 4).await, 3);
    assert!(world.tap.items_of("counter").await[0]["REQUEST_MONTH_720"].is_null());
}

#[tokio::test]
async fn refunds_apply_at_every_level_across_midnight_but_not_across_months() {
    let world = World::new().await;
    let monthly = limit("TOKEN", "MONTH", 1000);
    let root = world.cascading(std::slice::from_ref(&monthly)).await;
    let child = world.child(&root, &[monthly, limit("TOKEN", "DAY", 1000)]).await;
    let key = world.mint(&child).await;
    for (midnight, used) in [(NOON + 12 * HOUR, 50 + 30), (FEBRUARY, 50)] {
        world.set_time(midnight - SECOND);
        let verdict = world.spend(&key, 400).await;
        world.set_time(midnight);
        world.spend(&key, 50).await;
        world.settle(&key, &verdict, 30).await.ok();
        assert_eq!([world.used(&root).await, world.used(&child).await], [used; 2]);
    }
}

#[tokio::test]
async fn a_monthly_count_survives_temporary_removal_of_its_limit() {
    let world = World::new().await;
    let monthly = [limit("TOKEN", "MONTH", 1000)];
    let group = world.group(&monthly).await;
    let key = world.mint(&group).await;
    world.spend(&key, 400).await;
    world.set_limits(&group, &[limit("TOKEN", "DAY", 1000)]).await.ok();
    world.spend(&key, 1).await;
    let counter = &world.tap.items_of("counter").await[0];
    assert_eq!(counter["ttl"]["N"], ((FEBRUARY + 2 * DAY) / 1000).to_string());
    world.set_limits(&group, &monthly).await.ok();
    assert_eq!(world.used(&group).await, 400);
}
