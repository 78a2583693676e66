//! A mock LambdaRuntime Runtime API on loopback, which drives the function binary.

use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use axum::extract::{Path, State};
use axum::routing::{get, post};
use serde_json::Value;
use tokio::sync::{Mutex, mpsc};

use super::{ApiRequest, ApiResponse, KillOnDrop, TestApp, aws_variables, isolated_command};

pub const FUNCTION: &str = env!("CARGO_BIN_EXE_keyward-lambda");

/// An event and its timeout.
type Invocation = (String, Duration);
/// The endpoint that the function posted to, `response` or `error`, and the body.
type InvocationResult = (String, Value);

struct RuntimeState {
    events: Mutex<mpsc::UnboundedReceiver<Invocation>>,
    results: mpsc::UnboundedSender<InvocationResult>,
}

pub struct LambdaRuntime {
    events: mpsc::UnboundedSender<Invocation>,
    results: mpsc::UnboundedReceiver<InvocationResult>,
    log: tempfile::NamedTempFile,
    pub timeout: Duration,
    _process: KillOnDrop,
}

impl LambdaRuntime {
    pub async fn start(endpoint: &str) -> Self {
        Self::start_as(isolated_command(FUNCTION), endpoint).await
    }

    /// The function as an authorizer for the app's workspace. An empty `model` sets none.
    pub async fn start_authorizer(app: &TestApp, model: &str) -> Self {
        let mut command = isolated_command(FUNCTION);
        command
            .env("KEYWARD_AUTHORIZER_WORKSPACE", &app.workspace)
            .env("KEYWARD_AUTHORIZER_MODEL", model);
        Self::start_as(command, &app.dynamo.endpoint).await
    }

    pub async fn start_as(mut command: Command, endpoint: &str) -> Self {
        let (events, inbox) = mpsc::unbounded_channel();
        let (outbox, results) = mpsc::unbounded_channel();
        let router = axum::Router::new()
            .route("/2018-06-01/runtime/invocation/next", get(next_invocation))
            .route("/2018-06-01/runtime/invocation/{id}/{kind}", post(post_result))
            .layer(axum::extract::DefaultBodyLimit::max(6 * 1024 * 1024))
            .with_state(Arc::new(RuntimeState { events: Mutex::new(inbox), results: outbox }));
        let address = super::serve(router).await.replace("http://", "");
        let log = tempfile::NamedTempFile::new().unwrap();
        let file = log.reopen().unwrap();
        command.envs(aws_variables(endpoint)).stdout(file.try_clone().unwrap()).stderr(file).envs(
            [
                ("AWS_LAMBDA_RUNTIME_API", address.as_str()),
                ("AWS_LAMBDA_FUNCTION_NAME", "keyward"),
                ("AWS_LAMBDA_FUNCTION_MEMORY_SIZE", "128"),
                ("AWS_LAMBDA_FUNCTION_VERSION", "1"),
                ("AWS_LAMBDA_LOG_LEVEL", "TRACE"),
                ("RUST_LOG", "trace"),
            ],
        );
        let _process = KillOnDrop(command.spawn().unwrap());
        Self { events, results, log, timeout: Duration::from_secs(12), _process }
    }

    /// Panics if the invocation exceeds the function's timeout, since LambdaRuntime would fail it.
    pub async fn invoke(&mut self, event: &str) -> InvocationResult {
        self.events.send((event.to_owned(), self.timeout)).unwrap();
        let result = tokio::time::timeout(self.timeout, self.results.recv()).await;
        result.unwrap_or_else(|_| panic!("the function timed out: {}", self.log())).unwrap()
    }

    pub async fn send(&mut self, request: ApiRequest) -> ApiResponse {
        let (kind, response) = self.invoke(&request.event().to_string()).await;
        assert_eq!(kind, "response", "{response}");
        ApiResponse::from_lambda(&response)
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.log.path()).unwrap()
    }
}

async fn next_invocation(
    State(state): State<Arc<RuntimeState>>,
) -> ([(&'static str, String); 3], String) {
    let (event, timeout) = state.events.lock().await.recv().await.unwrap_or_default();
    let deadline = (SystemTime::now() + timeout).duration_since(UNIX_EPOCH).unwrap();
    let headers = [
        ("lambda-runtime-aws-request-id", "invocation-1".to_owned()),
        ("lambda-runtime-deadline-ms", deadline.as_millis().to_string()),
        (
            "lambda-runtime-invoked-function-arn",
            "arn:aws:lambda:us-east-1:0:function:keyward".into(),
        ),
    ];
    (headers, event)
}

async fn post_result(
    State(state): State<Arc<RuntimeState>>,
    Path((_, kind)): Path<(String, String)>,
    body: String,
) {
    state.results.send((kind, serde_json::from_str(&body).unwrap())).ok();
}

/// The sample event `events/authorizer-KIND.json`, with `key` as the customer's key.
pub fn authorizer_event(kind: &str, key: &str) -> Value {
    let sample =
        std::fs::read_to_string(super::project_file(&format!("events/authorizer-{kind}.json")));
    serde_json::from_str(&sample.unwrap().replace("sample-key-0002-Vd5nRk8YpJ3sGw7XbM4Q", key))
        .unwrap()
}
