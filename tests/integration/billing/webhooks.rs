//! `keyward events --post`: the webhook format, signatures, retries and at-least-once delivery.

use std::collections::BTreeSet;
use std::process::Stdio;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::body::Bytes;
use axum::http::{HeaderMap, StatusCode, Uri};
use hmac::{Hmac, KeyInit, Mac};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use sha2::Sha256;

use super::helpers::*;
use crate::support::*;

const SECRET: &str = "whsec_Zq8vN3xLp0RtYw5Bc7Hd";
const PASSWORD: &str = "hunter2";

#[derive(Clone)]
struct Delivery {
    path: String,
    headers: HeaderMap,
    body: Value,
    status: u16,
}

impl Delivery {
    fn events(&self) -> &[Value] {
        self.body["data"]["events"].as_array().unwrap()
    }

    fn id(&self) -> &str {
        self.headers["x-baseten-request-id"].to_str().unwrap()
    }
}

/// Verifies the signature as Baseten documents it: `v1=` and the hex HMAC-SHA-256 of the raw body,
/// compared in constant time.
fn is_signed(headers: &HeaderMap, body: &[u8]) -> bool {
    let header = headers["x-baseten-signature"].to_str().unwrap();
    let signature = header.strip_prefix("v1=").and_then(|digits| hex::decode(digits).ok());
    let mac = Hmac::<Sha256>::new_from_slice(SECRET.as_bytes()).unwrap().chain_update(body);
    signature.is_some_and(|signature| mac.verify_slice(&signature).is_ok())
}

struct Receiver {
    /// The `keyward` arguments that deliver to this receiver.
    command_line: String,
    deliveries: Arc<Mutex<Vec<Delivery>>>,
}

impl Receiver {
    /// `status_for` maps a delivery's index to its response status. A bad signature always gets
    /// 401.
    async fn start(status_for: fn(usize) -> u16) -> Self {
        let deliveries = Arc::<Mutex<Vec<Delivery>>>::default();
        let log = deliveries.clone();
        let receive = move |uri: Uri, headers: HeaderMap, body: Bytes| async move {
            let mut log = log.lock().unwrap();
            let status = if is_signed(&headers, &body) { status_for(log.len()) } else { 401 };
            let body = serde_json::from_slice(&body).unwrap();
            log.push(Delivery { path: uri.path().to_owned(), headers, body, status });
            (StatusCode::from_u16(status).unwrap(), [("location", "/moved")], PASSWORD)
        };
        let url = serve(axum::Router::new().fallback(receive)).await;
        let url = url.replace("//", &format!("//user:{PASSWORD}@"));
        let command_line =
            format!("{EVENTS} --state state.json --post {url}/hook?token={PASSWORD}");
        Self { command_line, deliveries }
    }

    fn deliveries(&self) -> Vec<Delivery> {
        self.deliveries.lock().unwrap().clone()
    }

    fn accepted(&self) -> Vec<String> {
        let accepted = self.deliveries().into_iter().filter(|delivery| delivery.status < 300);
        accepted.flat_map(|delivery| ids(delivery.events())).collect()
    }

    async fn wait_for(&self, deliveries: usize, sender: &mut KillOnDrop) {
        while self.deliveries.lock().unwrap().len() < deliveries {
            assert_eq!(sender.0.try_wait().unwrap(), None);
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }
}

fn ids(events: &[Value]) -> Vec<String> {
    events.iter().map(|event| text(&event["idempotencyKey"])).collect()
}

fn with_webhook_secret(shell: Shell) -> Shell {
    shell.with([("KEYWARD_WEBHOOK_SECRET", SECRET)])
}

#[tokio::test]
async fn batches_match_the_baseten_format_and_retries_reuse_the_request_id() {
    let app = TestApp::new().await;
    let (mut events, shell) =
        (record_calls(&app, 103).await, with_webhook_secret(shell_for(&app).await));
    let receiver = Receiver::start(|index| [500, 307, 200, 204][index]).await;
    let command_line = format!("{} --json", receiver.command_line);
    assert_eq!(run(&shell, &command_line).await.ok(), json!({"delivered": 103}));
    assert_eq!(run(&shell, &command_line).await.ok(), json!({"delivered": 0}));

    for event in &mut events {
        event["requestMetadata"] = Value::Null;
        event["externalCustomerId"] = event["externalEntityId"].clone();
    }
    let (deliveries, (full, rest)) = (receiver.deliveries(), events.split_at(100));
    assert_eq!(deliveries.len(), 4);
    for event in deliveries[3].events() {
        assert_eq!(event["tokens"]["cacheWriteTokens"].to_string(), text(&event["requestId"]));
    }
    for (delivery, events) in deliveries.iter().zip([full, full, full, rest]) {
        assert_eq!(delivery.body, json!({"type": "API_BILLING_USAGE", "data": {"events": events}}));
        assert_eq!(delivery.path, "/hook");
        assert_eq!(delivery.headers["content-type"], "application/json");
        assert_eq!(delivery.headers["authorization"], "Basic dXNlcjpodW50ZXIy");
        assert_eq!(Vec::from_iter(delivery.id().split('-').map(str::len)), [8, 4, 4, 4, 12]);
        assert_eq!(delivery.id() == deliveries[0].id(), events == full);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn no_event_is_lost_under_random_kills_and_a_flaky_receiver() {
    let app = TestApp::new().await;
    let events = record_calls(&app, 150).await;
    let shell = with_webhook_secret(shell_with_interceptor(&app, small_pages).await);
    let flaky =
        |index| if StdRng::seed_from_u64(index as u64).random_bool(0.25) { 503 } else { 200 };
    let (receiver, mut random) = (Receiver::start(flaky).await, StdRng::seed_from_u64(7));
    let mut kills = 0;
    while BTreeSet::from_iter(receiver.accepted()).len() < 130 && kills < 60 {
        let deliveries = receiver.deliveries().len() + random.random_range(0..4);
        let mut sender = command(&shell, &format!("{} --follow", receiver.command_line));
        let mut sender = KillOnDrop(sender.stderr(Stdio::null()).spawn().unwrap());
        let wait = receiver.wait_for(deliveries, &mut sender);
        tokio::time::timeout(Duration::from_secs(60), wait).await.unwrap();
        tokio::time::sleep(Duration::from_micros(random.random_range(0..4000))).await;
        kills += 1;
    }
    run(&shell, &receiver.command_line).await.exits(0);

    let (accepted, mut unique) = (receiver.accepted(), BTreeSet::new());
    let first_arrivals = accepted.iter().filter(|id| unique.insert(*id)).cloned();
    assert_eq!(Vec::from_iter(first_arrivals), ids(&events));
    assert!(accepted.len() <= events.len() + 4 * kills, "a kill may repeat one batch at most");
    let statuses =
        BTreeSet::from_iter(receiver.deliveries().iter().map(|delivery| delivery.status));
    assert!(kills >= 5 && statuses == [200, 503].into(), "{kills} kills, {statuses:?}");
}

#[tokio::test]
async fn exhausted_retries_exit_with_instructions_to_skip_the_batch() {
    let app = TestApp::new().await;
    let events = record_calls(&app, 9).await;
    let shell = with_webhook_secret(shell_with_interceptor(&app, small_pages).await);
    let receiver = Receiver::start(|index| if (1..=6).contains(&index) { 422 } else { 200 }).await;
    let failed =
        run(&shell, &receiver.command_line).await.never_prints(PASSWORD).never_prints(SECRET);
    let batch = receiver.deliveries()[1].events().to_vec();
    let [from, to] = [&batch[0], &batch[3]].map(|event| text(&event["timestamp"]));
    let error =
        failed.fails(1, "responded with 422").fails(1, &format!("from {from} to {to}")).stderr;

    let mut state: Value =
        serde_json::from_slice(&std::fs::read(shell.path("state.json")).unwrap()).unwrap();
    assert_eq!(state["after"], json!(receiver.accepted().last()));
    let quoted = Vec::from_iter(error.split('"').skip(1).step_by(2));
    assert_eq!(quoted.len(), 4, "{error}");
    quoted.chunks(2).for_each(|setting| state[setting[0]] = json!(setting[1]));
    shell.write("state.json", state.to_string());
    run(&shell, &receiver.command_line).await.exits(0);
    let others = Vec::from_iter(
        events.into_iter().filter(|event| !ids(&batch).contains(&text(&event["idempotencyKey"]))),
    );
    assert_eq!(receiver.accepted(), ids(&others));
}

#[tokio::test(flavor = "multi_thread")]
async fn follow_retries_until_the_receiver_recovers() {
    let app = TestApp::new().await;
    let (events, shell) = (record_calls(&app, 1).await, with_webhook_secret(shell_for(&app).await));
    let receiver = Receiver::start(|index| if index < 6 { 500 } else { 200 }).await;
    let mut sender = command(&shell, &format!("{} --follow", receiver.command_line));
    let mut sender = KillOnDrop(sender.stderr(Stdio::null()).spawn().unwrap());
    receiver.wait_for(7, &mut sender).await;
    assert_eq!(receiver.accepted(), ids(&events));
}

#[tokio::test]
async fn configuration_and_connection_errors_never_print_the_url() {
    let app = TestApp::new().await;
    record_calls(&app, 1).await;
    let shell = shell_for(&app).await;
    // Bound and not listening, so connections are refused and no other test can take the port.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let address = format!("user:{PASSWORD}@{}/{PASSWORD}", socket.local_addr().unwrap());
    let post = |scheme| format!("{EVENTS} --post {scheme}{address}");
    run(&shell, &post("http://")).await.fails(2, "KEYWARD_WEBHOOK_SECRET");
    let shell = with_webhook_secret(shell);
    for scheme in ["", "ftp://"] {
        run(&shell, &post(scheme)).await.fails(2, "https://").never_prints(PASSWORD);
    }
    let absent = run(&shell, &post("http://")).await.never_prints(PASSWORD).never_prints(SECRET);
    absent.fails(1, "cannot reach the receiver").fails(1, "--since 2030-01-01T12:00:00.001Z");
}
