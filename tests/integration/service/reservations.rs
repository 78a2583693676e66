//! Tests of reserving tokens in verify and settling them in a usage report.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};

use crate::support::*;

async fn create_limited_group_and_key(app: &TestApp, unit: &str) -> (String, String) {
    let group = app.create_group(&[limit("TOKEN", unit, 1000)]).await;
    let key = app.mint(&group).await;
    (group, key)
}

#[tokio::test]
async fn a_failed_call_is_refunded_once() {
    let app = TestApp::new().await;
    for unit in ["DAY", "MINUTE"] {
        let (_, key) = create_limited_group_and_key(&app, unit).await;
        let failed = app.verify_call(&key, 900).await;
        assert_eq!(app.verify_call(&key, 900).await["valid"], false);
        app.set_time(NOON + 6 * SECOND);
        app.new_instance(DEFAULT_OPTIONS).settle(&key, &failed, 0).await.ok();
        assert_eq!(app.verify_call(&key, 900).await["allowances"][0]["remaining"], 100);
        for total in [0, 2000] {
            app.settle(&key, &failed, total).await.ok();
            assert_eq!(app.verify_call(&key, 0).await["allowances"][0]["remaining"], 100);
        }
    }
}

#[tokio::test]
async fn a_refund_applies_only_to_the_window_and_group_that_were_charged() {
    let app = TestApp::new().await;
    let ((old, key), (new, _)) = (
        create_limited_group_and_key(&app, "DAY").await,
        create_limited_group_and_key(&app, "DAY").await,
    );
    let verdicts = [
        app.verify_call(&key, 100).await,
        app.verify_call(&key, 100).await,
        app.verify_call(&key, 100).await,
    ];
    app.patch(&format!("api_keys?prefix={}", prefix(&key)), json!({"group_id": new})).await.ok();
    app.settle(&key, &verdicts[0], 40).await.ok();
    app.settle(&key, &verdicts[1], 105).await.ok();
    assert_eq!([app.current_usage(&old).await, app.current_usage(&new).await], [245, 0]);

    app.set_time(NOON + 12 * HOUR);
    app.verify_call(&app.mint(&old).await, 500).await;
    app.settle(&key, &verdicts[2], 0).await.ok();
    assert_eq!(app.current_usage(&old).await, 500);
}

#[tokio::test]
async fn full_refunds_restore_the_limit_even_across_a_minute_boundary() {
    let app = TestApp::new().await;
    for start in [NOON, NOON + 57 * SECOND] {
        let key = app.mint(&app.create_group(&[limit("TOKEN", "MINUTE", 60_000)]).await).await;
        app.set_time(start);
        let mut verdicts = Vec::new();
        for _ in 0..14 {
            verdicts.push(app.verify_call(&key, 4096).await);
        }
        app.set_time(start + 5 * SECOND);
        for verdict in &verdicts {
            app.settle(&key, verdict, 0).await.ok();
        }
        assert_eq!(app.verify_call(&key, 0).await["allowances"][0]["remaining"], 60_000);
    }
}

#[tokio::test]
async fn clients_that_overestimate_and_then_settle_are_never_rejected() {
    let app = TestApp::new().await;
    let key = app.mint(&app.create_group(&[limit("TOKEN", "MINUTE", 120_000)]).await).await;
    let mut open = Vec::new();
    for round in 0..8 {
        app.set_time(NOON + (7 + round * 20) * SECOND);
        for verdict in std::mem::take(&mut open) {
            app.settle(&key, &verdict, 500).await.ok();
        }
        for _ in 0..3 {
            let verdict = app.verify_call(&key, 32_000).await;
            assert_eq!(verdict["code"], "VALID", "in round {round}");
            open.push(verdict);
        }
    }
}

#[tokio::test]
async fn a_reservation_is_valid_only_for_its_key_and_model_for_24_hours() {
    let app = TestApp::new().await;
    let (group, key) = create_limited_group_and_key(&app, "DAY").await;
    assert!(app.verify_call(&key, 0).await["reservation"].is_null());
    let reservation = text(&app.verify_call(&key, 123).await["reservation"]);
    let mut bytes = BASE64_URL_SAFE_NO_PAD.decode(&reservation).unwrap();
    let tokens_at = bytes.windows(5).rposition(|part| part == b",123,").unwrap();
    bytes[tokens_at + 1] = b'9';
    let settle = async |app: &TestApp, key: &str, model: &str, reservation: &str| {
        let body = json!({"key": key, "model": model, "tokens": 0, "request_id": "r", "reservation": reservation});
        app.send_expecting_no_change(app.request("POST", "usage").json(body))
            .await
            .invalid("reservation must be one that verify issued");
    };
    for forged in ["", "junk", &reservation[1..], &BASE64_URL_SAFE_NO_PAD.encode(bytes)] {
        settle(&app, &key, MODEL, forged).await;
    }
    settle(&app, &key, "lab/other", &reservation).await;
    settle(&app, &app.mint(&group).await, MODEL, &reservation).await;
    let other = app.other_workspace().await;
    other.register(&other.create_group(&[]).await, &key).await.ok();
    settle(&other, &key, MODEL, &reservation).await;
    app.set_time(NOON + 24 * HOUR);
    settle(&app, &key, MODEL, &reservation).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn duplicate_settlements_count_once() {
    let app = TestApp::new().await;
    let (group, key) = create_limited_group_and_key(&app, "DAY").await;
    for (total, used) in [(40, 40), (160, 200)] {
        let verdict = app.verify_call(&key, 100).await;
        let settle = |instance: TestApp, _| {
            let (key, verdict) = (key.clone(), verdict.clone());
            async move { instance.settle(&key, &verdict, total).await.ok() }
        };
        run_concurrently(&app, 8, settle).await;
        assert_eq!(app.current_usage(&group).await, used);
    }
    let reservation = &app.verify_call(&key, 100).await["reservation"];
    let body = json!({"key": key, "model": MODEL, "tokens": 50, "request_id": "r", "reservation": reservation});
    app.post("usage", body).await.ok();
    app.report(&key, 50, "r").await.ok();
    assert_eq!(app.current_usage(&group).await, 250);
}

#[tokio::test(flavor = "multi_thread")]
async fn distinct_reservations_with_one_request_id_each_count() {
    let app = TestApp::new().await;
    let (group, key) = create_limited_group_and_key(&app, "DAY").await;
    app.report(&key, 1, "reused").await.ok();
    let mut reports = Vec::new();
    for total in [40, 160, 7, 130] {
        let reservation = &app.verify_call(&key, 100).await["reservation"];
        reports.push(json!({"key": key, "model": MODEL, "tokens": total, "request_id": "reused", "reservation": reservation}));
    }
    let settle = |instance: TestApp, index: usize| {
        let report = reports[index / 3].clone();
        async move { instance.post("usage", report).await.ok() }
    };
    run_concurrently(&app, 12, settle).await;
    assert_eq!(app.current_usage(&group).await, 338);
}

#[tokio::test]
async fn a_fault_at_any_step_never_refunds_twice() {
    let app = TestApp::new().await;
    for fault in [
        Fault::LoseResponse,
        Fault::ErrorAfterApplying,
        Fault::Error,
        Fault::Throttle,
        Fault::Conflict,
    ] {
        for faulty_call in 1..=3 {
            let (group, key) = create_limited_group_and_key(&app, "DAY").await;
            app.verify_call(&key, 500).await;
            let (verdict, mut calls, fault) = (app.verify_call(&key, 100).await, 0, fault.clone());
            let is_lost = faulty_call == 3 && matches!(fault, Fault::Error);
            app.dynamo.inject(move |_| {
                calls += 1;
                (calls == faulty_call).then(|| fault.clone())
            });
            app.settle(&key, &verdict, 0).await;
            app.settle(&key, &verdict, 0).await.ok();
            assert_eq!(app.current_usage(&group).await, if is_lost { 600 } else { 500 });
        }
    }
}
