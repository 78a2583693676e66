//! The service under test: one workspace, an in-process instance, a fake clock and a fresh table.

use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ed25519_dalek::SigningKey;
use keyward::harness::{Instance, Table};
use serde_json::{Value, json};

use super::{ApiRequest, ApiResponse, DynamoProxy, MODEL, TABLE, model, text};

/// 2030-01-01T12:00:00Z.
pub const NOON: i64 = 1_893_499_200_000;
pub const SECOND: i64 = 1000;
pub const MINUTE: i64 = 60 * SECOND;
pub const HOUR: i64 = 60 * MINUTE;
/// Long enough that no timeout fires just because the machine is busy.
const GENEROUS_TIMEOUT: Duration = Duration::from_secs(300);

/// A client of one workspace on one instance of the service.
#[derive(Clone)]
pub struct TestApp {
    pub dynamo: DynamoProxy,
    pub workspace: String,
    /// A credential with the `management` scope.
    pub management: String,
    /// A credential with the `view` scope.
    pub view: String,
    /// A credential with the `verify` scope.
    pub gateway: String,
    pub signer: SigningKey,
    clock: Arc<AtomicI64>,
    log: Arc<Mutex<String>>,
    instance: Arc<Instance>,
}

/// The configuration of one instance.
#[derive(Clone, Copy)]
pub struct InstanceOptions {
    pub base_path: &'static str,
    /// Added to the fake clock, in milliseconds.
    pub clock_offset: i64,
    /// The timeout of one attempt at a DynamoDB operation.
    pub attempt_timeout: Duration,
    /// The timeout of a whole request.
    pub request_timeout: Duration,
}

pub const DEFAULT_OPTIONS: InstanceOptions = InstanceOptions {
    base_path: "",
    clock_offset: 0,
    attempt_timeout: GENEROUS_TIMEOUT,
    request_timeout: GENEROUS_TIMEOUT,
};

fn connect_table(dynamo: &DynamoProxy, options: InstanceOptions) -> Table {
    Table::connect(&dynamo.endpoint, TABLE, options.attempt_timeout, options.request_timeout)
        .unwrap()
}

fn start_instance(
    dynamo: &DynamoProxy,
    clock: &Arc<AtomicI64>,
    log: &Arc<Mutex<String>>,
    options: InstanceOptions,
) -> Arc<Instance> {
    let (clock, log) = (clock.clone(), log.clone());
    let now = move || clock.load(Ordering::SeqCst) + options.clock_offset;
    Arc::new(
        connect_table(dynamo, options)
            .serve(options.base_path, now, move |line| log.lock().unwrap().push_str(line)),
    )
}

fn next_id() -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    NEXT.fetch_add(1, Ordering::SeqCst)
}

/// The request body that creates a group.
pub fn group_body(external_id: &str, models: Value, hierarchy: Value) -> Value {
    json!({"metadata": {"external_entity_id": external_id}, "models": models, "hierarchy": hierarchy})
}

impl TestApp {
    pub async fn new() -> Self {
        let dynamo = DynamoProxy::start().await;
        connect_table(&dynamo, DEFAULT_OPTIONS).create().await.unwrap();
        let signer = SigningKey::from_bytes(&[1; 32]);
        Self::with_new_workspace(dynamo, Some(signer.verifying_key().as_bytes()), signer).await
    }

    async fn with_new_workspace(
        dynamo: DynamoProxy,
        public_key: Option<&[u8]>,
        signer: SigningKey,
    ) -> Self {
        let (workspace, credentials) =
            connect_table(&dynamo, DEFAULT_OPTIONS).add_workspace(public_key).await.unwrap();
        let [management, view, gateway] = credentials;
        let (clock, log) = (Arc::new(AtomicI64::new(NOON)), Arc::default());
        let instance = start_instance(&dynamo, &clock, &log, DEFAULT_OPTIONS);
        dynamo.take_ops();
        Self { dynamo, workspace, management, view, gateway, signer, clock, log, instance }
    }

    /// Creates another workspace in the same table.
    pub async fn other_workspace(&self) -> Self {
        let signer = SigningKey::from_bytes(&[2; 32]);
        Self::with_new_workspace(
            self.dynamo.clone(),
            Some(signer.verifying_key().as_bytes()),
            signer,
        )
        .await
    }

    pub async fn other_workspace_with_key(&self, public_key: Option<&[u8]>) -> Self {
        Self::with_new_workspace(self.dynamo.clone(), public_key, self.signer.clone()).await
    }

    /// Starts another instance for the same workspace. Instances share no state except the table.
    pub fn new_instance(&self, options: InstanceOptions) -> Self {
        Self {
            instance: start_instance(&self.dynamo, &self.clock, &self.log, options),
            ..self.clone()
        }
    }

    pub fn set_time(&self, millis: i64) {
        self.clock.store(millis, Ordering::SeqCst);
    }

    pub fn time(&self) -> i64 {
        self.clock.load(Ordering::SeqCst)
    }

    /// Returns what has been logged since the last call.
    pub fn take_log(&self) -> String {
        std::mem::take(&mut self.log.lock().unwrap())
    }

    pub async fn handle(&self, event: &Value) -> anyhow::Result<ApiResponse> {
        self.instance
            .handle(&event.to_string())
            .await
            .map(|response| ApiResponse::from_lambda(&response))
    }

    pub async fn send(&self, request: ApiRequest) -> ApiResponse {
        self.handle(&request.event()).await.unwrap()
    }

    /// Sends a request, and asserts that it did not change the table.
    pub async fn send_expecting_no_change(&self, request: ApiRequest) -> ApiResponse {
        let before = self.dynamo.items().await;
        let response = self.send(request).await;
        assert_eq!(self.dynamo.items().await, before, "{response:?} changed the table");
        response
    }

    /// Builds a request with the management credential.
    pub fn request(&self, method: &str, path: &str) -> ApiRequest {
        ApiRequest::new(method, path).with_credential(&self.management)
    }

    pub async fn get(&self, path: &str) -> ApiResponse {
        self.send(self.request("GET", path)).await
    }

    pub async fn delete(&self, path: &str) -> ApiResponse {
        self.send(self.request("DELETE", path)).await
    }

    pub async fn post(&self, path: &str, body: Value) -> ApiResponse {
        self.send(self.request("POST", path).json(body)).await
    }

    pub async fn patch(&self, path: &str, body: Value) -> ApiResponse {
        self.send(self.request("PATCH", path).json(body)).await
    }

    pub async fn try_create_group(&self, hierarchy: Value, limits: &[Value]) -> ApiResponse {
        let external_id = format!("acct_{}", next_id());
        self.post("groups", group_body(&external_id, json!([model(MODEL, limits)]), hierarchy))
            .await
    }

    pub async fn create_group(&self, limits: &[Value]) -> String {
        text(&self.try_create_group(json!({}), limits).await.ok()["id"])
    }

    pub async fn create_cascading_group(&self, limits: &[Value]) -> String {
        text(
            &self.try_create_group(json!({"limit_enforcement": "CASCADING"}), limits).await.ok()["id"],
        )
    }

    pub async fn try_create_child(&self, parent: &str, limits: &[Value]) -> ApiResponse {
        self.try_create_group(json!({"parent_group_id": parent}), limits).await
    }

    pub async fn create_child(&self, parent: &str, limits: &[Value]) -> String {
        text(&self.try_create_child(parent, limits).await.ok()["id"])
    }

    pub async fn set_limits(&self, group: &str, limits: &[Value]) -> ApiResponse {
        self.patch(&format!("groups/{group}"), json!({"models": [model(MODEL, limits)]})).await
    }

    /// Builds a signed request that registers a key.
    pub fn registration(&self, group: &str, body: impl Into<Vec<u8>>) -> ApiRequest {
        self.request("POST", &format!("groups/{group}/api_keys/register"))
            .bytes(body)
            .signed(&self.signer)
    }

    pub async fn register(&self, group: &str, key: &str) -> ApiResponse {
        self.send(self.registration(group, json!({"key": key}).to_string())).await
    }

    /// Builds a signed request that adopts a key.
    pub fn adoption(&self, group: &str, body: Value) -> ApiRequest {
        self.request("POST", &format!("groups/{group}/api_keys/adopt"))
            .json(body)
            .signed(&self.signer)
    }

    /// `hashed` is the part of the key that the scheme hashes.
    pub async fn adopt(&self, group: &str, scheme: &str, hashed: &str) -> ApiResponse {
        let body = json!({"digest": super::digest(scheme, hashed), "scheme": scheme});
        self.send(self.adoption(group, body)).await
    }

    pub async fn mint(&self, group: &str) -> String {
        text(&self.post(&format!("groups/{group}/api_keys"), json!({})).await.ok()["api_key"])
    }

    pub async fn revoke(&self, key: &str) -> ApiResponse {
        self.post("api_keys/revoke", json!({"prefix": super::prefix(key)})).await
    }

    pub fn forward_auth(&self, key: &str) -> ApiRequest {
        ApiRequest::new("GET", "auth")
            .header("x-keyward-credential", &self.gateway)
            .header("x-keyward-model", MODEL)
            .header("authorization", &format!("Bearer {key}"))
    }

    pub async fn verify(&self, body: Value) -> ApiResponse {
        self.send(ApiRequest::new("POST", "verify").with_credential(&self.gateway).json(body)).await
    }

    /// Verifies a key without a model, which charges nothing, and returns the verdict's code.
    pub async fn verdict_code(&self, key: &str) -> String {
        text(&self.verify(json!({"key": key})).await.ok()["code"])
    }

    /// Verifies a call to [`MODEL`] that reserves `tokens`, and returns the verdict.
    pub async fn verify_call(&self, key: &str, tokens: u64) -> Value {
        self.verify(json!({"key": key, "model": MODEL, "tokens": tokens})).await.ok()
    }

    /// Verifies `calls` calls in sequence, and counts those that are admitted.
    pub async fn count_admitted(&self, key: &str, calls: usize) -> usize {
        let mut admitted = 0;
        for _ in 0..calls {
            admitted += usize::from(self.verify_call(key, 0).await["valid"] == true);
        }
        admitted
    }

    pub async fn report(&self, key: &str, tokens: u64, request_id: &str) -> ApiResponse {
        let body = json!({"key": key, "model": MODEL, "tokens": tokens, "request_id": request_id});
        self.send(ApiRequest::new("POST", "usage").with_credential(&self.gateway).json(body)).await
    }

    /// Reports the actual `tokens` of the call that `verdict` admitted, under a new request id.
    pub async fn settle(&self, key: &str, verdict: &Value, tokens: u64) -> ApiResponse {
        let (reservation, request_id) = (text(&verdict["reservation"]), next_id().to_string());
        let body = json!({"key": key, "model": MODEL, "tokens": tokens, "request_id": request_id, "reservation": reservation});
        self.send(ApiRequest::new("POST", "usage").with_credential(&self.gateway).json(body)).await
    }

    /// The current usage against the group's first usage limit.
    pub async fn current_usage(&self, group: &str) -> u64 {
        let usage = self.get(&format!("groups/{group}/usage")).await.ok();
        usage["usage"][MODEL][0]["current_usage"].as_u64().unwrap_or(0)
    }

    /// Fetches every page of a list.
    pub async fn pages(&self, path: &str, limit: usize) -> Vec<Vec<Value>> {
        let (mut pages, mut cursor) = (Vec::new(), String::new());
        loop {
            let page = self.get(&format!("{path}?limit={limit}&cursor={cursor}")).await.ok();
            pages.push(page["items"].as_array().unwrap().clone());
            if page["pagination"] == json!({"has_more": false, "cursor": null}) {
                return pages;
            }
            assert_eq!(page["pagination"]["has_more"], true);
            cursor = text(&page["pagination"]["cursor"]);
        }
    }

    /// One field of every item in a list, sorted.
    pub async fn list_field(&self, path: &str, field: &str, limit: usize) -> Vec<String> {
        sorted(self.pages(path, limit).await.concat().iter().map(|item| text(&item[field])))
    }
}

pub fn sorted(items: impl IntoIterator<Item = impl ToString>) -> Vec<String> {
    let mut items: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
    items.sort();
    items
}

/// Runs `count` calls concurrently, spread over four instances.
pub async fn run_concurrently<T, F>(
    app: &TestApp,
    count: usize,
    call: impl Fn(TestApp, usize) -> F,
) -> Vec<T>
where
    T: Send + 'static,
    F: Future<Output = T> + Send + 'static,
{
    let instances = [(); 4].map(|()| app.new_instance(DEFAULT_OPTIONS));
    let tasks = (0..count).map(|index| tokio::spawn(call(instances[index % 4].clone(), index)));
    futures_util::future::try_join_all(tasks.collect::<Vec<_>>()).await.unwrap()
}
