//! Sits between the proxy and Keyward, and decides what happens to each usage report.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::body::Bytes;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use tokio::sync::watch;
use tokio::time::sleep;

use crate::support::*;

#[derive(Clone)]
pub enum Action {
    Forward,
    /// Forwards the report after this delay.
    Delay(Duration),
    /// Forwards one report in each such interval.
    Throttle(Duration),
    /// Forwards the report with a reservation that Keyward did not issue.
    ForgeReservation,
    /// Keeps the request open until the rule changes.
    Hold,
    Respond(u16, String),
}

impl Action {
    /// An error in Keyward's own format.
    pub fn error(status: u16, code: &str) -> Self {
        let body = json!({"code": code, "message": "Scripted", "request_id": "req_1"});
        Self::Respond(status, body.to_string())
    }

    pub fn unavailable() -> Self {
        Self::error(503, "STORAGE_UNAVAILABLE")
    }
}

type Rule = Box<dyn Fn(&Value) -> Action + Send + Sync>;

pub struct Interceptor {
    /// Every request fails, verifies included.
    pub keyward_is_down: AtomicBool,
    pub verifies: AtomicUsize,
    keyward: String,
    http: reqwest::Client,
    rule: watch::Sender<Rule>,
    attempts: Mutex<Vec<Value>>,
    /// Cloned by each report that is being held.
    held: Arc<()>,
    throttle: tokio::sync::Mutex<()>,
}

impl Interceptor {
    /// Returns the interceptor and its URL.
    pub async fn start(keyward: &str) -> (Arc<Self>, String) {
        let interceptor = Arc::new(Self {
            keyward_is_down: AtomicBool::new(false),
            verifies: AtomicUsize::new(0),
            keyward: keyward.to_owned(),
            http: http_client(),
            rule: watch::Sender::new(Box::new(|_: &Value| Action::Forward) as Rule),
            attempts: Mutex::default(),
            held: Arc::default(),
            throttle: tokio::sync::Mutex::default(),
        });
        let router = axum::Router::new().fallback(intercept).with_state(interceptor.clone());
        (interceptor, serve(router).await)
    }

    /// `rule` is given each report's body.
    pub fn set_rule(&self, rule: impl Fn(&Value) -> Action + Send + Sync + 'static) {
        drop(self.rule.send_replace(Box::new(rule)));
    }

    pub fn set(&self, action: Action) {
        self.set_rule(move |_| action.clone());
    }

    /// The body of every report that has arrived, retries included.
    pub fn attempts(&self) -> Vec<Value> {
        self.attempts.lock().unwrap().clone()
    }

    pub fn held(&self) -> usize {
        Arc::strong_count(&self.held) - 1
    }

    /// Like API Gateway, it completes the request even if the proxy disconnects.
    async fn forward(&self, uri: &Uri, headers: &HeaderMap, body: &Value) -> Response {
        let request = self
            .http
            .post(format!("{}{uri}", self.keyward))
            .header(header::AUTHORIZATION, &headers[header::AUTHORIZATION])
            .body(body.to_string());
        let exchange = tokio::spawn(async {
            let reply = request.send().await.ok()?;
            Some((reply.status(), reply.bytes().await.ok()?).into_response())
        });
        exchange.await.ok().flatten().unwrap_or_else(broken_response)
    }
}

async fn intercept(
    State(interceptor): State<Arc<Interceptor>>,
    uri: Uri,
    headers: HeaderMap,
    body: Bytes,
) -> Response {
    if interceptor.keyward_is_down.load(SeqCst) {
        return broken_response();
    }
    let mut body: Value = serde_json::from_slice(&body).unwrap();
    if !uri.path().ends_with("/usage") {
        interceptor.verifies.fetch_add(1, SeqCst);
        return interceptor.forward(&uri, &headers, &body).await;
    }
    let mut rule = interceptor.rule.subscribe();
    let mut action = rule.borrow_and_update()(&body);
    interceptor.attempts.lock().unwrap().push(body.clone());
    while matches!(action, Action::Hold) {
        let _held = interceptor.held.clone();
        rule.changed().await.unwrap();
        action = rule.borrow_and_update()(&body);
    }
    match action {
        Action::Forward | Action::Hold => {}
        Action::Delay(delay) => sleep(delay).await,
        Action::Throttle(interval) => {
            let _turn = interceptor.throttle.lock().await;
            sleep(interval).await;
        }
        Action::ForgeReservation => body["reservation"] = json!("forged"),
        Action::Respond(status, body) => {
            return (StatusCode::from_u16(status).unwrap(), body).into_response();
        }
    }
    interceptor.forward(&uri, &headers, &body).await
}
