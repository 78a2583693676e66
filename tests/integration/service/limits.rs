//! Tests of rate limits and daily limits: windows, leaky buckets, retry times and clock skew.

use super::mint_key_with_limits;
use crate::support::*;

const MIDNIGHT: i64 = NOON + 12 * HOUR;

#[tokio::test]
async fn bursts_within_the_limit_in_every_sliding_window_are_admitted() {
    let world = World::new().await;
    let bursts = (0..3).flat_map(|minute| {
        [minute * 60; 40].into_iter().chain((0..6).map(move |tenth| minute * 60 + tenth * 10))
    });
    for (threshold, seconds) in [(2, vec![0, 35, 70]), (60, bursts.collect())] {
        let key = mint_key_with_limits(&world, &[limit("REQUEST", "MINUTE", threshold)]).await;
        for second in seconds {
            world.set_time(NOON + second * SECOND);
            assert_eq!(
                world.spend(&key, 0).await["code"],
                "VALID",
                "{threshold} a minute, at {second}"
            );
        }
    }
}

#[tokio::test]
async fn tokens_reported_over_a_rate_limit_block_calls_for_at_most_an_hour() {
    let world = World::new().await;
    for (reported, wait) in [(5000, 50), (u64::MAX, 3600)] {
        world.set_time(NOON);
        let key = mint_key_with_limits(&world, &[limit("TOKEN", "SECOND", 100)]).await;
        world.report(&key, reported, "r").await.ok();
        assert_eq!(world.spend(&key, 0).await["retry_after_seconds"], wait);
        world.set_time(NOON + (wait - 1) * SECOND);
        assert_eq!(world.spend(&key, 0).await["code"], "RATE_LIMITED");
        world.set_time(NOON + wait * SECOND);
        assert_eq!(world.spend(&key, 100).await["code"], "VALID");
    }
}

#[tokio::test]
async fn a_call_that_can_never_fit_is_not_retryable() {
    let world = World::new().await;
    let key =
        mint_key_with_limits(&world, &[limit("TOKEN", "SECOND", 100), limit("REQUEST", "DAY", 1)])
            .await;
    world.spend(&key, 0).await;
    let rejection = world.spend(&key, 101).await;
    assert_eq!(json!([rejection["code"], rejection["retryable"]]), json!(["RATE_LIMITED", false]));
    for (kind, unit) in [("REQUEST", "SECOND"), ("TOKEN", "MINUTE"), ("TOKEN", "DAY")] {
        let key = mint_key_with_limits(&world, &[limit(kind, unit, 0)]).await;
        world.report(&key, 5, "r").await.ok();
        assert_eq!(world.spend(&key, 0).await["retryable"], false);
    }
}

#[tokio::test]
async fn a_very_low_threshold_leaves_no_lasting_debt() {
    let world = World::new().await;
    let per_minute = |threshold| [limit("TOKEN", "MINUTE", threshold)];
    let group = world.group(&per_minute(1_000_000)).await;
    let key = world.mint(&group).await;
    world.spend(&key, 1_000_000).await;
    world.set_limits(&group, &per_minute(0)).await.ok();
    world.report(&key, 1, "late").await.ok();
    world.set_limits(&group, &per_minute(10)).await.ok();
    assert_eq!(world.spend(&key, 1).await["code"], "RATE_LIMITED");
    world.set_time(NOON + MINUTE + 1);
    assert_eq!(world.spend(&key, 10).await["code"], "VALID");
}

#[tokio::test]
async fn children_share_a_cascading_parents_limit_but_not_an_independent_parents() {
    let world = World::new().await;
    let per_minute = |threshold| [limit("REQUEST", "MINUTE", threshold)];
    let parents =
        [(world.cascading(&per_minute(100)).await, 30), (world.group(&per_minute(100)).await, 70)];
    for (parent, remaining) in parents {
        let first = world.mint(&world.child(&parent, &per_minute(70)).await).await;
        let child = world.child(&parent, &per_minute(70)).await;
        let second = world.mint(&child).await;
        assert_eq!(
            [world.admitted(&first, 72).await, world.admitted(&second, 72).await],
            [70, remaining]
        );
        let exceeded = if remaining == 30 {
            sourced(&per_minute(100)[0], &parent)
        } else {
            sourced(&per_minute(70)[0], &child)
        };
        let customer =
            &world.get(&format!("groups/{child}")).await.ok()["metadata"]["external_entity_id"];
        let rejection = json!({
            "valid": false, "code": "RATE_LIMITED", "limit": exceeded, "retry_after_seconds": 60, "retryable": true,
            "prefix": prefix(&second), "group_id": child, "external_entity_id": customer,
        });
        assert_eq!(world.spend(&second, 0).await, rejection);
    }
}

#[tokio::test]
async fn a_call_rejected_by_one_limit_is_not_charged_to_the_others() {
    let world = World::new().await;
    let limits =
        [limit("TOKEN", "DAY", 10), limit("REQUEST", "DAY", 2), limit("REQUEST", "MINUTE", 2)];
    let root = world.cascading(&[limit("TOKEN", "DAY", 10)]).await;
    let middle = world.child(&root, &limits).await;
    let leaf = world.child(&middle, &limits).await;
    let (key, root_key) = (world.mint(&leaf).await, world.mint(&root).await);
    assert_eq!(world.spend(&key, 11).await["code"], "USAGE_EXCEEDED");
    assert!(world.tap.items_of("counter").await.is_empty());

    // The root reaches its limit after this call has been charged at both lower levels.
    let root_counter = format!("#{root}#");
    let gate = world.tap.hold(move |op| op.is_write() && op.mentions(&root_counter));
    let (late, ()) = tokio::join!(world.spend(&key, 6), async {
        gate.arrival().await;
        assert_eq!([world.used(&leaf).await, world.used(&middle).await], [6, 6]);
        assert_eq!(world.spend(&root_key, 5).await["code"], "VALID");
        gate.release().await;
    });
    assert_eq!(late["limit"]["source_group"], root);
    assert_eq!(
        [world.used(&leaf).await, world.used(&middle).await, world.used(&root).await],
        [0, 0, 5]
    );
    assert_eq!(world.admitted(&key, 3).await, 2);
}

#[tokio::test]
async fn rate_limits_refill_gradually_across_window_boundaries() {
    let world = World::new().await;
    for (unit, length) in [("MINUTE", MINUTE), ("SECOND", SECOND)] {
        let key = mint_key_with_limits(&world, &[limit("REQUEST", unit, 10)]).await;
        let steps = [
            (length - 1, 10),
            (length, 0),
            (length * 3 / 2, 5),
            (length * 2 - 1, 5),
            (length * 3 - 1, 10),
        ];
        for (time, expected) in steps {
            world.set_time(NOON + time);
            assert_eq!(world.admitted(&key, 12).await, expected, "{unit} at {time}");
        }
    }
}

#[tokio::test]
async fn a_steady_caller_within_the_rate_is_never_rejected() {
    let world = World::new().await;
    let key = mint_key_with_limits(&world, &[limit("REQUEST", "SECOND", 1)]).await;
    for call in 0..12 {
        world.set_time(NOON + call * 1100);
        assert_eq!(world.admitted(&key, 2).await, 1);
    }
}

#[tokio::test]
async fn retry_after_is_the_earliest_second_that_succeeds() {
    let world = World::new().await;
    let key = mint_key_with_limits(
        &world,
        &[limit("REQUEST", "SECOND", 4), limit("TOKEN", "MINUTE", 100)],
    )
    .await;
    world.set_time(NOON + 40 * SECOND);
    for _ in 0..4 {
        world.spend(&key, 25).await;
    }
    let rejection = world.spend(&key, 50).await;
    assert_eq!(
        (&rejection["limit"]["type"], &rejection["retry_after_seconds"]),
        (&json!("TOKEN"), &json!(30))
    );
    world.set_time(NOON + 69 * SECOND);
    assert_eq!(world.spend(&key, 50).await["retry_after_seconds"], 1);
    world.set_time(NOON + 70 * SECOND);
    assert_eq!(world.spend(&key, 50).await["code"], "VALID");
}

#[tokio::test]
async fn daily_limits_reset_at_midnight_utc() {
    let world = World::new().await;
    let key = mint_key_with_limits(&world, &[limit("REQUEST", "DAY", 3)]).await;
    assert_eq!(world.admitted(&key, 4).await, 3);
    for (time, wait) in [(NOON, 12 * 60 * 60), (MIDNIGHT - 1, 1)] {
        world.set_time(time);
        let rejection = world.spend(&key, 0).await;
        assert_eq!(
            (&rejection["code"], &rejection["retry_after_seconds"]),
            (&json!("USAGE_EXCEEDED"), &json!(wait))
        );
    }
    world.set_time(MIDNIGHT);
    assert_eq!(world.admitted(&key, 4).await, 3);
}

#[tokio::test]
async fn changing_a_threshold_keeps_the_count() {
    let world = World::new().await;
    let group = world.group(&[limit("REQUEST", "MINUTE", 5)]).await;
    let key = world.mint(&group).await;
    for (threshold, expected) in [(5, 5), (8, 3), (2, 0), (9, 1)] {
        world.set_limits(&group, &[limit("REQUEST", "MINUTE", threshold)]).await.ok();
        assert_eq!(world.admitted(&key, 6).await, expected);
    }
}

#[tokio::test]
async fn huge_token_counts_neither_overflow_nor_round() {
    let world = World::new().await;
    let key = mint_key_with_limits(&world, &[limit("TOKEN", "MINUTE", 100)]).await;
    assert_eq!(world.spend(&key, u64::MAX).await["code"], "RATE_LIMITED");
    assert_eq!(world.spend(&key, 100).await["code"], "VALID");
    assert_eq!(world.spend(&key, 0).await["code"], "RATE_LIMITED", "the limit is used up");

    let group = world.group(&[limit("TOKEN", "DAY", u64::MAX)]).await;
    let key = world.mint(&group).await;
    for (tokens, code) in [(u64::MAX - 1, "VALID"), (2, "USAGE_EXCEEDED"), (1, "VALID")] {
        assert_eq!(world.spend(&key, tokens).await["code"], code);
    }
    world.report(&key, u64::MAX, "past the end").await.ok();
    assert_eq!(world.spend(&key, 0).await["code"], "USAGE_EXCEEDED");
    assert_eq!(world.used(&group).await, u64::MAX);
}

#[tokio::test]
async fn a_slow_clock_neither_resets_nor_reopens_a_window() {
    let world = World::new().await;
    let late = world.instance(Options { clock_offset: -2 * SECOND, ..USUAL });
    world.set_time(MIDNIGHT + 500);
    for unit in ["SECOND", "MINUTE", "DAY"] {
        let key = mint_key_with_limits(&world, &[limit("REQUEST", unit, 5)]).await;
        let admitted = [
            world.admitted(&key, 3).await,
            late.admitted(&key, 5).await,
            world.admitted(&key, 5).await,
        ];
        assert_eq!(admitted, [3, 2, 0], "{unit}");
    }

    // The slow instance reads the counter before the other one starts the new day's window.
    let group = world.group(&[limit("REQUEST", "DAY", 5)]).await;
    let key = world.mint(&group).await;
    let gate = world.tap.hold(Op::is_write);
    let (verdict, ()) = tokio::join!(late.spend(&key, 0), async {
        gate.arrival().await;
        assert_eq!(world.admitted(&key, 5).await, 5);
        gate.release().await;
    });
    assert_eq!((&verdict["code"], world.used(&group).await), (&json!("USAGE_EXCEEDED"), 5));
}
