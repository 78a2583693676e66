//! Tests of reports that name their key by `prefix` and prove it with a reservation.

use crate::support::*;

fn by_prefix(verdict: &Value, tokens: u64) -> Value {
    json!({
        "prefix": verdict["prefix"], "reservation": verdict["reservation"],
        "model": MODEL, "tokens": tokens, "request_id": "r",
    })
}

#[tokio::test]
async fn it_settles_once_in_three_round_trips_and_deduplicates_a_report_by_key() {
    let app = TestApp::new().await;
    let group = app.create_group(&[limit("TOKEN", "DAY", 1000)]).await;
    let key = app.mint(&group).await;
    for (used, counted) in [(40, 40), (160, 200)] {
        let (verdict, cold) = (app.verify_call(&key, 100).await, app.new_instance(DEFAULT_OPTIONS));
        let report = cold.post("usage", by_prefix(&verdict, used));
        app.dynamo.assert_round_trips(&[1, 1, 1], report).await.ok();
        app.settle(&key, &verdict, used).await.ok();
        assert_eq!(app.current_usage(&group).await, counted);
        assert_eq!(sum(&app.totals(JANUARY).await, "total_tokens"), counted);
    }
}

#[tokio::test]
async fn it_needs_an_unexpired_reservation_for_that_prefix_and_model() {
    let app = TestApp::new().await;
    let group = app.create_group(&[]).await;
    let (key, other) = (app.mint(&group).await, app.mint(&group).await);
    let report = by_prefix(&app.verify_call(&key, 100).await, 40);
    let send = async |field: &str, value: Value| {
        let mut report = report.clone();
        report[field] = value;
        app.send_expecting_no_change(app.request("POST", "usage").json(report)).await
    };
    let invalid = [
        ("prefix", prefix(&other)),
        ("prefix", "x".repeat(16)),
        ("model", "lab/other".to_owned()),
        ("reservation", "junk".to_owned()),
    ];
    for (field, value) in invalid {
        send(field, json!(value)).await.error(400, "INVALID_RESERVATION");
    }
    send("reservation", Value::Null).await.invalid("unless prefix and reservation are given");
    send("prefix", json!(key)).await.invalid("prefix must be the verdict's prefix");
    app.set_time(NOON + 24 * HOUR);
    send("tokens", json!(40)).await.error(400, "INVALID_RESERVATION");
}

#[tokio::test]
async fn it_adjusts_the_counters_of_all_the_keys_records() {
    let app = TestApp::new().await;
    let (group, key) = (app.create_group(&[]).await, key(1));
    let registration = json!({"key": key, "usage_limits": [limit("TOKEN", "DAY", 5000)]});
    app.send(app.registration(&group, registration.to_string())).await.ok();
    let adoption =
        json!({"digest": digest("sha256", &key), "rate_limits": [limit("TOKEN", "MINUTE", 600)]});
    app.send(app.adoption(&group, adoption)).await.ok();
    let remaining = async || {
        let verdict = app.verify_call(&key, 0).await;
        [0, 1].map(|index| verdict["allowances"][index]["remaining"].as_u64().unwrap())
    };

    app.set_time(NOON + 50 * SECOND);
    for used in [40, 460] {
        app.post("usage", by_prefix(&app.verify_call(&key, 100).await, used)).await.ok();
    }
    assert_eq!(remaining().await, [4500, 100]);
    app.set_time(NOON + 60 * SECOND);
    assert_eq!(remaining().await, [4500, 200], "the bucket drains at its own rate");
}

#[tokio::test]
async fn a_key_in_the_request_id_is_not_stored() {
    let app = TestApp::new().await;
    let key = app.mint(&app.create_group(&[]).await).await;
    let mut report = by_prefix(&app.verify_call(&key, 100).await, 40);
    report["request_id"] = json!(format!("for {key}"));
    app.post("usage", report).await.ok();
    assert_eq!(app.dynamo.items_of_kind("events").await[0]["request_id"]["S"], "[key]");
    assert!(!json!(app.dynamo.items().await).to_string().contains(&key));
}
