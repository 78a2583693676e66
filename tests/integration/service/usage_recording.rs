//! Tests of the events and daily totals that a usage report writes to the ledger.

use crate::support::*;

/// Lists all events, as of after the one-minute visibility delay, and asserts that the daily totals
/// agree with them.
async fn recorded_events(app: &TestApp) -> Vec<Value> {
    let later = app.new_instance(InstanceOptions { clock_offset: MINUTE + 1, ..DEFAULT_OPTIONS });
    let (events, totals) = (later.events(SINCE_JANUARY).await, app.totals(JANUARY).await);
    assert_eq!(sum(&totals, "requests"), events.len() as u64);
    assert_eq!(sum(&totals, "total_tokens"), sum(&events, "totalTokens"));
    events
}

#[tokio::test]
async fn a_report_records_one_event_and_one_total_even_without_limits() {
    let app = TestApp::new().await;
    let group = group_body("acct_7", json!([{"slug": MODEL}]), json!({}));
    let group = text(&app.post("groups", group).await.ok()["id"]);
    let key = app.mint(&group).await;
    app.set_time(NOON + 250);
    let report = json!({
        "key": key, "model": MODEL, "tokens": 50, "request_id": "req_1",
        "input_tokens": 31, "output_tokens": 12, "cached_tokens": 24, "estimated": true,
        "cache_write_tokens": 5,
    });
    for _ in 0..2 {
        app.post("usage", report.clone()).await.ok();
    }
    let total = json!({
        "date": "2030-01-01", "group_id": group, "external_entity_id": "acct_7",
        "prefix": prefix(&key), "model": MODEL, "requests": 1, "estimated_requests": 1,
        "input_tokens": 31, "cached_tokens": 24, "output_tokens": 12, "total_tokens": 43,
        "cost": "0", "unpriced_requests": 1,
        "cache_write_tokens": 5,
    });
    assert_eq!(app.totals(JANUARY).await, [total]);
    let events = recorded_events(&app).await;
    assert!(text(&events[0]["idempotencyKey"]).starts_with("evt_"));
    let event = json!({
        "type": "API_BILLING_USAGE", "idempotencyKey": events[0]["idempotencyKey"],
        "timestamp": "2030-01-01T12:00:00.25Z", "requestId": "req_1", "modelSlug": MODEL,
        "externalEntityId": "acct_7", "apiKeyPrefix": prefix(&key),
        "tokens": {"inputTokens": 31, "outputTokens": 12, "cachedInputTokens": 24, "cacheWriteTokens": 5},
        "groupId": group, "totalTokens": 43, "estimated": true, "cost": null,
    });
    assert_eq!(events, [event]);
    assert!(app.other_workspace().await.totals(JANUARY).await.is_empty());
}

#[tokio::test]
async fn an_invalid_token_breakdown_is_ignored_and_the_key_is_redacted() {
    let app = TestApp::new().await;
    let key = app.mint(&app.create_group(&[]).await).await;
    let invalid = [json!(-1), json!(1.5), json!("7"), json!([]), json!(1_u64 << 53), json!(1e30)];
    for (number, value) in invalid.iter().enumerate() {
        let report = json!({
            "key": key, "model": format!("{key}{}", "m".repeat(999)), "tokens": 9,
            "request_id": format!("{number} {key}"), "input_tokens": 4, "output_tokens": value,
            "estimated": value,
        });
        app.post("usage", report).await.ok();
    }
    app.report(&key, 0, "failed").await.ok();
    let events = recorded_events(&app).await;
    assert_eq!(events.len(), invalid.len());
    for event in events {
        assert_eq!(json!([event["tokens"]["inputTokens"], event["estimated"]]), json!([9, false]));
        assert_eq!(event["modelSlug"], format!("[key]{}", "m".repeat(250)));
        assert!(text(&event["requestId"]).ends_with(" [key]"));
    }
    assert!(!json!(app.dynamo.items().await).to_string().contains(&key));
}

#[tokio::test]
async fn an_invalid_cached_count_keeps_the_input_and_output_counts() {
    let app = TestApp::new().await;
    let key = app.mint(&app.create_group(&[]).await).await;
    let report = json!({
        "key": key, "model": MODEL, "tokens": 100, "request_id": "r",
        "input_tokens": 30, "output_tokens": 12, "cached_tokens": -1,
    });
    app.post("usage", report).await.ok();
    let breakdown = json!({"inputTokens": 30, "outputTokens": 12, "cachedInputTokens": 0, "cacheWriteTokens": 0});
    assert_eq!(recorded_events(&app).await[0]["tokens"], breakdown);
}

#[tokio::test]
async fn a_settled_call_is_attributed_to_the_admitting_group_even_if_deleted() {
    let app = TestApp::new().await;
    let (root, new) = (app.create_group(&[]).await, app.create_group(&[]).await);
    let old = app.create_child(&root, &[limit("TOKEN", "DAY", 1000)]).await;
    let key = app.mint(&old).await;
    let mut verdicts = Vec::new();
    for _ in 0..4 {
        verdicts.push(app.verify_call(&key, 100).await);
    }
    app.patch(&format!("api_keys?prefix={}", prefix(&key)), json!({"group_id": new})).await.ok();
    app.delete(&format!("groups/{root}")).await.ok();
    for (verdict, total) in verdicts.iter().zip([40, 100, 160, 0]) {
        app.new_instance(DEFAULT_OPTIONS).settle(&key, verdict, total).await.ok();
    }
    app.report(&key, 7, "unreserved").await.ok();
    for (group, expected) in [(&root, [3, 300]), (&old, [3, 300]), (&new, [1, 7])] {
        let totals = app.totals(&format!("{JANUARY}&group_id={group}")).await;
        assert_eq!([sum(&totals, "requests"), sum(&totals, "total_tokens")], expected);
    }
}

#[tokio::test]
async fn an_outage_at_any_step_leaves_exactly_one_event_after_a_retry() {
    let app = TestApp::new().await;
    let key = app.mint(&app.create_group(&[limit("TOKEN", "DAY", 1_000_000)]).await).await;
    let mut calls = 0;
    for fault in [Fault::Error, Fault::ErrorAfterApplying] {
        for (healthy, total) in (1..4).flat_map(|healthy| [(healthy, 40), (healthy, 160)]) {
            let (instance, verdict) =
                (app.new_instance(DEFAULT_OPTIONS), app.verify_call(&key, 100).await);
            let (mut sent, fault) = (0, fault.clone());
            app.dynamo.inject(move |_| {
                sent += 1;
                (sent > healthy).then(|| fault.clone())
            });
            let succeeded = instance.settle(&key, &verdict, total).await.status == 200;
            app.dynamo.clear_faults();
            calls += 1;
            assert!(!succeeded || recorded_events(&app).await.len() == calls);
            app.set_time(app.time() + 16 * SECOND);
            app.settle(&key, &verdict, total).await.ok();
            assert_eq!(recorded_events(&app).await.len(), calls);
        }
    }
}

#[tokio::test]
async fn a_report_that_its_retry_overtakes_does_not_record_a_duplicate() {
    let app = TestApp::new().await;
    let key = app.mint(&app.create_group(&[]).await).await;
    let gate = app.dynamo.block_first(|op| op.name == "TransactWriteItems");
    let (slow, ()) = tokio::join!(app.report(&key, 5, "r"), async {
        gate.wait_until_blocked().await;
        app.set_time(NOON + 16 * SECOND);
        app.report(&key, 5, "r").await.ok();
        gate.release().await;
    });
    slow.ok();
    assert_eq!(recorded_events(&app).await.len(), 1);
}

#[tokio::test]
async fn an_instance_changes_shard_only_after_a_conflict() {
    let app = TestApp::new().await;
    let key = app.mint(&app.create_group(&[]).await).await;
    for request_id in ["a", "b", "a", "c"] {
        app.report(&key, 1, request_id).await.ok();
    }
    assert_eq!(app.totals(JANUARY).await.len(), 1);
    app.dynamo.inject_once(Fault::Conflict, |op| op.name == "TransactWriteItems");
    app.report(&key, 1, "d").await.ok();
    assert_eq!((app.totals(JANUARY).await.len(), recorded_events(&app).await.len()), (2, 4));
}

#[tokio::test]
async fn totals_do_not_overflow_at_64_bits() {
    let app = TestApp::new().await;
    let key = app.mint(&app.create_group(&[]).await).await;
    for request_id in ["a", "b"] {
        app.report(&key, u64::MAX, request_id).await.ok();
    }
    assert_eq!(app.totals(JANUARY).await[0]["total_tokens"].as_f64(), Some(2.0 * u64::MAX as f64));
}
