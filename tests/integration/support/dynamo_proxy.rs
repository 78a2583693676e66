//! A proxy between the AWS SDK and the embedded DynamoDB. It records each operation, and injects
//! the faults that an emulator never produces.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};
use tokio::sync::Notify;

use super::torn_items::TornItems;

pub const TABLE: &str = "keyward";

/// One DynamoDB operation, as the SDK sent it.
#[derive(Clone, Debug)]
pub struct DynamoOp {
    pub name: String,
    pub body: Value,
}

impl DynamoOp {
    pub fn is_write(&self) -> bool {
        ["PutItem", "UpdateItem", "TransactWriteItems"].contains(&self.name.as_str())
    }

    pub fn mentions(&self, text: &str) -> bool {
        self.body.to_string().contains(text)
    }

    /// `None` unless it adds to or subtracts from a counter's tokens.
    pub fn token_update(&self) -> Option<TokenUpdate> {
        let counter =
            self.body["Key"]["pk"]["S"].as_str().filter(|pk| pk.starts_with("counter#"))?;
        let (_, actions) = self.body["UpdateExpression"].as_str()?.split_once("ADD ")?;
        let deltas = actions.split(" REMOVE ").next()?.split(", ").filter_map(|action| {
            let (name, value) = action.split_once(' ')?;
            let name = self.body["ExpressionAttributeNames"][name].as_str()?;
            let delta: i128 =
                self.body["ExpressionAttributeValues"][value]["N"].as_str()?.parse().ok()?;
            name.starts_with("TOKEN").then_some((name, delta))
        });
        Some(TokenUpdate {
            counter: counter.to_owned(),
            is_bucket_only: deltas.clone().all(|(name, _)| name.ends_with(":total")),
            tokens: deltas.map(|(_, delta)| delta).max_by_key(|delta| delta.abs())?,
        })
    }
}

#[derive(Debug)]
pub struct TokenUpdate {
    pub counter: String,
    /// Negative for a refund.
    pub tokens: i128,
    pub is_bucket_only: bool,
}

#[derive(Clone, Debug)]
pub enum Fault {
    /// The operation is applied, and the connection breaks.
    LoseResponse,
    /// The operation is applied, but the response is a 500.
    ErrorAfterApplying,
    /// The operation is not applied, and the response is a 500.
    Error,
    /// The operation is rejected in the form that DynamoDB documents for it: a transaction is
    /// cancelled with the reason `ThrottlingError`.
    Throttle,
    /// A transaction has locked the item. Reads are not affected.
    Conflict,
    /// A batch read returns only its first key, and a query or scan only its first item.
    Partial,
    /// The operation is applied after this delay, even if the client has timed out.
    Stall(Duration),
    /// The operation is blocked until the gate is released.
    Block(Arc<Gate>),
    /// A transaction's first item becomes visible last, and is locked until then. Operations other
    /// than transactions are not affected.
    TornTransaction(Until),
}

#[derive(Clone, Debug)]
pub enum Until {
    After(Duration),
    Released(Arc<Gate>),
}

/// Blocks an operation until the test releases it.
#[derive(Debug, Default)]
pub struct Gate {
    arrived: Notify,
    released: Notify,
    applied: Notify,
}

impl Gate {
    pub async fn wait_until_blocked(&self) {
        self.arrived.notified().await;
    }

    /// Unblocks the operation, and waits until the table has applied it.
    pub async fn release(&self) {
        self.released.notify_one();
        self.applied.notified().await;
    }
}

type FaultPlan = Box<dyn FnMut(&DynamoOp) -> Option<Fault> + Send>;

struct ProxyState {
    upstream: String,
    http: reqwest::Client,
    ops: Mutex<Vec<DynamoOp>>,
    is_recording: AtomicBool,
    intercepts_last_used_writes: AtomicBool,
    plan: Mutex<FaultPlan>,
    /// Only those that were applied.
    token_updates: Mutex<Vec<TokenUpdate>>,
    stalled: tokio::sync::RwLock<()>,
    torn: tokio::sync::RwLock<TornItems>,
}

#[derive(Clone)]
pub struct DynamoProxy {
    pub endpoint: String,
    state: Arc<ProxyState>,
}

pub fn http_client() -> reqwest::Client {
    reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap()
}

/// A response whose body fails in transit.
pub fn broken_response() -> Response {
    let failure = futures_util::stream::iter([Err::<Bytes, _>(std::io::Error::other("lost"))]);
    Body::from_stream(failure).into_response()
}

impl DynamoProxy {
    pub async fn start() -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let upstream = format!("http://{}", listener.local_addr().unwrap());
        tokio::spawn(dynoxide::server::serve_on(listener, dynoxide::Database::memory().unwrap()));
        let plan = Mutex::new(Box::new(|_: &DynamoOp| None) as FaultPlan);
        let (ops, token_updates, stalled, torn) = Default::default();
        let (http, is_recording) = (http_client(), AtomicBool::new(true));
        let state = Arc::new(ProxyState {
            upstream,
            http,
            ops,
            is_recording,
            intercepts_last_used_writes: AtomicBool::new(false),
            plan,
            token_updates,
            stalled,
            torn,
        });
        let router = axum::Router::new().fallback(handle_request).with_state(state.clone());
        Self { endpoint: super::serve(router).await, state }
    }

    /// Returns the operations recorded since the last call.
    pub fn take_ops(&self) -> Vec<DynamoOp> {
        std::mem::take(&mut self.state.ops.lock().unwrap())
    }

    /// Saves memory in a long run.
    pub fn stop_recording(&self) {
        self.state.is_recording.store(false, Ordering::SeqCst);
    }

    /// A key's first call also writes its `last_used_at`. Until this is called, that write bypasses
    /// recording and fault injection, so that counter tests need not filter it out.
    pub fn intercept_last_used_writes(&self) {
        self.state.intercepts_last_used_writes.store(true, Ordering::SeqCst);
    }

    pub fn take_op_names(&self) -> Vec<String> {
        self.take_ops().into_iter().map(|op| op.name).collect()
    }

    /// Replaces the fault plan, which picks the fault, if any, for each operation.
    pub fn inject(&self, plan: impl FnMut(&DynamoOp) -> Option<Fault> + Send + 'static) {
        *self.state.plan.lock().unwrap() = Box::new(plan);
    }

    /// Injects `fault` into the first operation that matches.
    pub fn inject_once(&self, fault: Fault, when: impl Fn(&DynamoOp) -> bool + Send + 'static) {
        let mut fault = Some(fault);
        self.inject(move |op| fault.take_if(|_| when(op)));
    }

    /// Blocks the first operation that matches.
    pub fn block_first(&self, when: impl Fn(&DynamoOp) -> bool + Send + 'static) -> Arc<Gate> {
        let gate = Arc::new(Gate::default());
        self.inject_once(Fault::Block(gate.clone()), when);
        gate
    }

    pub fn take_token_updates(&self) -> Vec<TokenUpdate> {
        std::mem::take(&mut self.state.token_updates.lock().unwrap())
    }

    /// Runs `call`, and asserts that it sends its operations in concurrent waves of these sizes. A
    /// wave is released only once all of it has arrived, so each is one round trip.
    pub async fn assert_round_trips<T>(&self, sizes: &[usize], call: impl Future<Output = T>) -> T {
        let (arrive, mut arrivals) = tokio::sync::mpsc::unbounded_channel();
        self.inject(move |_| {
            let gate = Arc::new(Gate::default());
            arrive.send(gate.clone()).unwrap();
            Some(Fault::Block(gate))
        });
        let release_waves = async {
            for &size in sizes {
                let mut wave = Vec::new();
                while wave.len() < size {
                    wave.push(arrivals.recv().await.unwrap());
                }
                futures_util::future::join_all(wave.iter().map(|gate| gate.release())).await;
            }
        };
        let both = tokio::time::timeout(Duration::from_secs(60), async {
            tokio::join!(call, release_waves).0
        });
        let result = both
            .await
            .unwrap_or_else(|_| panic!("not in waves of {sizes:?}: {:?}", self.take_op_names()));
        self.clear_faults();
        // The service abandons a best-effort write, so an extra one would not cause a hang.
        assert!(arrivals.is_empty(), "more than waves of {sizes:?}: {:?}", self.take_op_names());
        result
    }

    pub fn clear_faults(&self) {
        self.inject(|_| None);
    }

    pub async fn wait_for_stalled_ops(&self) {
        drop(self.state.stalled.write().await);
    }

    /// Sends an operation straight to the table, bypassing recording and fault injection.
    pub async fn send_directly(&self, name: &str, mut body: Value) -> Value {
        body["TableName"] = json!(TABLE);
        let (status, reply) = self.state.forward(&DynamoOp { name: name.to_owned(), body }).await;
        assert_eq!(status, 200, "{reply}");
        reply
    }

    pub async fn items(&self) -> Vec<Value> {
        let reply = self.send_directly("Scan", json!({})).await;
        assert!(reply["LastEvaluatedKey"].is_null());
        reply["Items"].as_array().unwrap().clone()
    }

    pub async fn items_of_kind(&self, kind: &str) -> Vec<Value> {
        let mut items = self.items().await;
        items.retain(|item| item["pk"]["S"].as_str().unwrap().starts_with(&format!("{kind}#")));
        items
    }
}

impl ProxyState {
    async fn forward(&self, op: &DynamoOp) -> (StatusCode, Value) {
        let torn = self.torn.read().await;
        if torn.locks(op) {
            return conflict(op);
        }
        let (status, mut reply) = self.send(op).await;
        torn.hide_in(&mut reply);
        (status, reply)
    }

    async fn forward_torn(&self, op: &DynamoOp, until: Until) -> (StatusCode, Value) {
        let primary_key = TornItems::first_key(op);
        let reply = {
            let mut torn = self.torn.write().await;
            if torn.locks(op) {
                return conflict(op);
            }
            let get = DynamoOp {
                name: "GetItem".into(),
                body: json!({"TableName": TABLE, "Key": primary_key}),
            };
            let (before, reply) = (self.send(&get).await.1["Item"].take(), self.send(op).await);
            if reply.0 != 200 {
                return reply;
            }
            torn.0.push((primary_key.clone(), before));
            reply
        };
        match &until {
            Until::After(delay) => tokio::time::sleep(*delay).await,
            Until::Released(gate) => {
                gate.arrived.notify_one();
                gate.released.notified().await;
            }
        }
        self.torn.write().await.0.retain(|(hidden, _)| *hidden != primary_key);
        if let Until::Released(gate) = until {
            gate.applied.notify_one();
        }
        reply
    }

    async fn send(&self, op: &DynamoOp) -> (StatusCode, Value) {
        let authorization = "AWS4-HMAC-SHA256 Credential=local/20300101/us-east-1/dynamodb/aws4_request, \
                             SignedHeaders=host, Signature=0";
        let request = (self.http.post(&self.upstream))
            .header("authorization", authorization)
            .header("x-amz-date", "20300101T000000Z")
            .header("content-type", "application/x-amz-json-1.0")
            .header("x-amz-target", format!("DynamoDB_20120810.{}", op.name));
        let response = request.body(op.body.to_string()).send().await.unwrap();
        if response.status() == 200 {
            self.token_updates.lock().unwrap().extend(op.token_update());
        }
        (response.status(), serde_json::from_slice(&response.bytes().await.unwrap()).unwrap())
    }

    async fn forward_partial(&self, mut op: DynamoOp) -> (StatusCode, Value) {
        let mut unprocessed = op.body["RequestItems"].clone();
        if op.name == "Query" || op.name == "Scan" {
            op.body["Limit"] = json!(1);
        } else if op.name == "BatchGetItem" {
            let keys = op.body["RequestItems"][TABLE]["Keys"].as_array_mut().unwrap();
            unprocessed[TABLE]["Keys"] = keys.split_off(1).into();
        }
        let (status, mut reply) = self.forward(&op).await;
        if unprocessed[TABLE]["Keys"].get(0).is_some() {
            reply["UnprocessedKeys"] = unprocessed;
        }
        (status, reply)
    }
}

fn error(status: u16, kind: &str) -> (StatusCode, Value) {
    let body = json!({"__type": format!("com.amazonaws.dynamodb.v20120810#{kind}"), "message": "injected"});
    (status.try_into().unwrap(), body)
}

fn throttle(op: &DynamoOp) -> (StatusCode, Value) {
    if op.name.starts_with("Transact") {
        cancelled("ThrottlingError")
    } else {
        error(400, "ProvisionedThroughputExceededException")
    }
}

fn conflict(op: &DynamoOp) -> (StatusCode, Value) {
    if !op.name.starts_with("Transact") {
        return error(400, "TransactionConflictException");
    }
    cancelled("TransactionConflict")
}

fn cancelled(reason: &str) -> (StatusCode, Value) {
    let (status, mut reply) = error(400, "TransactionCanceledException");
    reply["CancellationReasons"] = json!([{"Code": "None"}, {"Code": reason}]);
    (status, reply)
}

async fn handle_request(
    State(state): State<Arc<ProxyState>>,
    headers: HeaderMap,
    body: Bytes,
) -> Response {
    let name = headers["x-amz-target"].to_str().unwrap().split_once('.').unwrap().1.to_owned();
    let op = DynamoOp { name, body: serde_json::from_slice(&body).unwrap() };
    if !state.intercepts_last_used_writes.load(Ordering::SeqCst)
        && op.body["UpdateExpression"] == "SET last_used_at = :now"
    {
        return apply(state, op, None).await;
    }
    if state.is_recording.load(Ordering::SeqCst) {
        state.ops.lock().unwrap().push(op.clone());
    }
    let fault = state.plan.lock().unwrap()(&op);
    // A spawned task keeps running after a client disconnect.
    tokio::spawn(apply(state, op, fault)).await.unwrap_or_else(|_| broken_response())
}

async fn apply(state: Arc<ProxyState>, op: DynamoOp, fault: Option<Fault>) -> Response {
    let (status, reply) = match fault {
        Some(Fault::LoseResponse) => {
            state.forward(&op).await;
            return broken_response();
        }
        Some(Fault::ErrorAfterApplying) => {
            state.forward(&op).await;
            error(500, "InternalServerError")
        }
        Some(Fault::Error) => error(500, "InternalServerError"),
        Some(Fault::Throttle) => throttle(&op),
        Some(Fault::Conflict) if op.is_write() => conflict(&op),
        Some(Fault::TornTransaction(until)) if op.name == "TransactWriteItems" => {
            let _stalled = state.stalled.read().await;
            state.forward_torn(&op, until).await
        }
        Some(Fault::Partial) => state.forward_partial(op).await,
        Some(Fault::Stall(delay)) => {
            let _stalled = state.stalled.read().await;
            tokio::time::sleep(delay).await;
            state.forward(&op).await
        }
        Some(Fault::Block(gate)) => {
            gate.arrived.notify_one();
            gate.released.notified().await;
            let reply = state.forward(&op).await;
            gate.applied.notify_one();
            reply
        }
        Some(Fault::Conflict | Fault::TornTransaction(_)) | None => state.forward(&op).await,
    };
    (status, [("content-type", "application/x-amz-json-1.0")], reply.to_string()).into_response()
}
