//! Tests of rate limits and daily limits: windows, leaky buckets, retry times and clock skew.

use super::mint_key_with_limits;
use crate::support::*;

const MIDNIGHT: i64 = NOON + 12 * HOUR;

#[tokio::test]
async fn bursts_within_the_limit_in_every_sliding_window_are_admitted() {
    let app = TestApp::new().await;
    let bursts = (0..3).flat_map(|minute| {
        [minute * 60; 40].into_iter().chain((0..6).map(move |tenth| minute * 60 + tenth * 10))
    });
    for (threshold, seconds) in [(2, vec![0, 35, 70]), (60, bursts.collect())] {
        let key = mint_key_with_limits(&app, &[limit("REQUEST", "MINUTE", threshold)]).await;
        for second in seconds {
            app.set_time(NOON + second * SECOND);
            assert_eq!(
                app.verify_call(&key, 0).await["code"],
                "VALID",
                "{threshold} a minute, at {second}"
            );
        }
    }
}

#[tokio::test]
async fn tokens_reported_over_a_rate_limit_block_calls_for_at_most_an_hour() {
    let app = TestApp::new().await;
    for (reported, wait) in [(5000, 50), (u64::MAX, 3600)] {
        app.set_time(NOON);
        let key = mint_key_with_limits(&app, &[limit("TOKEN", "SECOND", 100)]).await;
        app.report(&key, reported, "r").await.ok();
        assert_eq!(app.verify_call(&key, 0).await["retry_after_seconds"], wait);
        app.set_time(NOON + (wait - 1) * SECOND);
        assert_eq!(app.verify_call(&key, 0).await["code"], "RATE_LIMITED");
        app.set_time(NOON + wait * SECOND);
        assert_eq!(app.verify_call(&key, 100).await["code"], "VALID");
    }
}

#[tokio::test]
async fn a_call_that_can_never_fit_is_not_retryable() {
    let app = TestApp::new().await;
    let key =
        mint_key_with_limits(&app, &[limit("TOKEN", "SECOND", 100), limit("REQUEST", "DAY", 1)])
            .await;
    app.verify_call(&key, 0).await;
    let rejection = app.verify_call(&key, 101).await;
    assert_eq!(json!([rejection["code"], rejection["retryable"]]), json!(["RATE_LIMITED", false]));
    for (kind, unit) in [("REQUEST", "SECOND"), ("TOKEN", "MINUTE"), ("TOKEN", "DAY")] {
        let key = mint_key_with_limits(&app, &[limit(kind, unit, 0)]).await;
        app.report(&key, 5, "r").await.ok();
        assert_eq!(app.verify_call(&key, 0).await["retryable"], false);
    }
}

#[tokio::test]
async fn a_very_low_threshold_leaves_no_lasting_debt() {
    let app = TestApp::new().await;
    let per_minute = |threshold| [limit("TOKEN", "MINUTE", threshold)];
    let group = app.create_group(&per_minute(1_000_000)).await;
    let key = app.mint(&group).await;
    app.verify_call(&key, 1_000_000).await;
    app.set_limits(&group, &per_minute(0)).await.ok();
    app.report(&key, 1, "late").await.ok();
    app.set_limits(&group, &per_minute(10)).await.ok();
    assert_eq!(app.verify_call(&key, 1).await["code"], "RATE_LIMITED");
    app.set_time(NOON + MINUTE + 1);
    assert_eq!(app.verify_call(&key, 10).await["code"], "VALID");
}

#[tokio::test]
async fn children_share_a_cascading_parents_limit_but_not_an_independent_parents() {
    let app = TestApp::new().await;
    let per_minute = |threshold| [limit("REQUEST", "MINUTE", threshold)];
    let parents = [
        (app.create_cascading_group(&per_minute(100)).await, 30),
        (app.create_group(&per_minute(100)).await, 70),
    ];
    for (parent, remaining) in parents {
        let first = app.mint(&app.create_child(&parent, &per_minute(70)).await).await;
        let child = app.create_child(&parent, &per_minute(70)).await;
        let second = app.mint(&child).await;
        assert_eq!(
            [app.count_admitted(&first, 72).await, app.count_admitted(&second, 72).await],
            [70, remaining]
        );
        let exceeded = if remaining == 30 {
            with_source_group(&per_minute(100)[0], &parent)
        } else {
            with_source_group(&per_minute(70)[0], &child)
        };
        let customer =
            &app.get(&format!("groups/{child}")).await.ok()["metadata"]["external_entity_id"];
        let rejection = json!({
            "valid": false, "code": "RATE_LIMITED", "limit": exceeded, "retry_after_seconds": 60, "retryable": true,
            "prefix": prefix(&second), "group_id": child, "external_entity_id": customer,
            "pooled": exceeded["source_group"] == parent,
        });
        assert_eq!(app.verify_call(&second, 0).await, rejection);
    }
}

#[tokio::test]
async fn a_call_rejected_by_one_limit_is_not_charged_to_the_others() {
    let app = TestApp::new().await;
    let limits =
        [limit("TOKEN", "DAY", 10), limit("REQUEST", "DAY", 2), limit("REQUEST", "MINUTE", 2)];
    let root = app.create_cascading_group(&[limit("TOKEN", "DAY", 10)]).await;
    let middle = app.create_child(&root, &limits).await;
    let leaf = app.create_child(&middle, &limits).await;
    let (key, root_key) = (app.mint(&leaf).await, app.mint(&root).await);
    assert_eq!(app.verify_call(&key, 11).await["code"], "USAGE_EXCEEDED");
    assert!(app.dynamo.items_of_kind("counter").await.is_empty());

    // The root reaches its limit after this call has been charged at both lower levels.
    let root_counter = format!("#{root}#");
    let gate = app.dynamo.block_first(move |op| op.is_write() && op.mentions(&root_counter));
    let (late, ()) = tokio::join!(app.verify_call(&key, 6), async {
        gate.wait_until_blocked().await;
        assert_eq!([app.current_usage(&leaf).await, app.current_usage(&middle).await], [6, 6]);
        assert_eq!(app.verify_call(&root_key, 5).await["code"], "VALID");
        gate.release().await;
    });
    assert_eq!(late["limit"]["source_group"], root);
    assert_eq!(
        [
            app.current_usage(&leaf).await,
            app.current_usage(&middle).await,
            app.current_usage(&root).await
        ],
        [0, 0, 5]
    );
    assert_eq!(app.count_admitted(&key, 3).await, 2);
}

#[tokio::test]
async fn rate_limits_refill_gradually_across_window_boundaries() {
    let app = TestApp::new().await;
    for (unit, length) in [("MINUTE", MINUTE), ("SECOND", SECOND)] {
        let key = mint_key_with_limits(&app, &[limit("REQUEST", unit, 10)]).await;
        let steps = [
            (length - 1, 10),
            (length, 0),
            (length * 3 / 2, 5),
            (length * 2 - 1, 5),
            (length * 3 - 1, 10),
        ];
        for (time, expected) in steps {
            app.set_time(NOON + time);
            assert_eq!(app.count_admitted(&key, 12).await, expected, "{unit} at {time}");
        }
    }
}

#[tokio::test]
async fn a_steady_caller_within_the_rate_is_never_rejected() {
    let app = TestApp::new().await;
    let key = mint_key_with_limits(&app, &[limit("REQUEST", "SECOND", 1)]).await;
    for call in 0..12 {
        app.set_time(NOON + call * 1100);
        assert_eq!(app.count_admitted(&key, 2).await, 1);
    }
}

#[tokio::test]
async fn retry_after_is_the_earliest_second_that_succeeds() {
    let app = TestApp::new().await;
    let key =
        mint_key_with_limits(&app, &[limit("REQUEST", "SECOND", 4), limit("TOKEN", "MINUTE", 100)])
            .await;
    app.set_time(NOON + 40 * SECOND);
    for _ in 0..4 {
        app.verify_call(&key, 25).await;
    }
    let rejection = app.verify_call(&key, 50).await;
    assert_eq!(
        (&rejection["limit"]["type"], &rejection["retry_after_seconds"]),
        (&json!("TOKEN"), &json!(30))
    );
    app.set_time(NOON + 69 * SECOND);
    assert_eq!(app.verify_call(&key, 50).await["retry_after_seconds"], 1);
    app.set_time(NOON + 70 * SECOND);
    assert_eq!(app.verify_call(&key, 50).await["code"], "VALID");
}

#[tokio::test]
async fn daily_limits_reset_at_midnight_utc() {
    let app = TestApp::new().await;
    let key = mint_key_with_limits(&app, &[limit("REQUEST", "DAY", 3)]).await;
    assert_eq!(app.count_admitted(&key, 4).await, 3);
    for (time, wait) in [(NOON, 12 * 60 * 60), (MIDNIGHT - 1, 1)] {
        app.set_time(time);
        let rejection = app.verify_call(&key, 0).await;
        assert_eq!(
            (&rejection["code"], &rejection["retry_after_seconds"]),
            (&json!("USAGE_EXCEEDED"), &json!(wait))
        );
    }
    app.set_time(MIDNIGHT);
    assert_eq!(app.count_admitted(&key, 4).await, 3);
}

#[tokio::test]
async fn changing_a_threshold_keeps_the_count() {
    let app = TestApp::new().await;
    let group = app.create_group(&[limit("REQUEST", "MINUTE", 5)]).await;
    let key = app.mint(&group).await;
    for (threshold, expected) in [(5, 5), (8, 3), (2, 0), (9, 1)] {
        app.set_limits(&group, &[limit("REQUEST", "MINUTE", threshold)]).await.ok();
        assert_eq!(app.count_admitted(&key, 6).await, expected);
    }
}

#[tokio::test]
async fn huge_token_counts_neither_overflow_nor_round() {
    let app = TestApp::new().await;
    let key = mint_key_with_limits(&app, &[limit("TOKEN", "MINUTE", 100)]).await;
    assert_eq!(app.verify_call(&key, u64::MAX).await["code"], "RATE_LIMITED");
    assert_eq!(app.verify_call(&key, 100).await["code"], "VALID");
    assert_eq!(app.verify_call(&key, 0).await["code"], "RATE_LIMITED", "the limit is used up");

    let group = app.create_group(&[limit("TOKEN", "DAY", u64::MAX)]).await;
    let key = app.mint(&group).await;
    for (tokens, code) in [(u64::MAX - 1, "VALID"), (2, "USAGE_EXCEEDED"), (1, "VALID")] {
        assert_eq!(app.verify_call(&key, tokens).await["code"], code);
    }
    app.report(&key, u64::MAX, "past the end").await.ok();
    assert_eq!(app.verify_call(&key, 0).await["code"], "USAGE_EXCEEDED");
    assert_eq!(app.current_usage(&group).await, u64::MAX);
}

#[tokio::test]
async fn a_slow_clock_neither_resets_nor_reopens_a_window() {
    let app = TestApp::new().await;
    let late = app.new_instance(InstanceOptions { clock_offset: -2 * SECOND, ..DEFAULT_OPTIONS });
    app.set_time(MIDNIGHT + 500);
    for unit in ["SECOND", "MINUTE", "DAY"] {
        let key = mint_key_with_limits(&app, &[limit("REQUEST", unit, 5)]).await;
        let admitted = [
            app.count_admitted(&key, 3).await,
            late.count_admitted(&key, 5).await,
            app.count_admitted(&key, 5).await,
        ];
        assert_eq!(admitted, [3, 2, 0], "{unit}");
    }

    // The slow instance reads the counter before the other one starts the new day's window.
    let group = app.create_group(&[limit("REQUEST", "DAY", 5)]).await;
    let key = app.mint(&group).await;
    let gate = app.dynamo.block_first(DynamoOp::is_write);
    let (verdict, ()) = tokio::join!(late.verify_call(&key, 0), async {
        gate.wait_until_blocked().await;
        assert_eq!(app.count_admitted(&key, 5).await, 5);
        gate.release().await;
    });
    assert_eq!((&verdict["code"], app.current_usage(&group).await), (&json!("USAGE_EXCEEDED"), 5));
}
