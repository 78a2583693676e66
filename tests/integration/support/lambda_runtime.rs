//! A loopback Lambda Runtime API that drives the built function.

use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use axum::extract::{Path, State};
use axum::routing::{get, post};
use serde_json::Value;
use tokio::sync::{Mutex, mpsc};

use super::{Reply, Request, Running, aws_variables, isolated};

pub const FUNCTION: &str = env!("CARGO_BIN_EXE_keyward-lambda");

type Event = (String, Duration);
/// Whether it went to `response` or to `error`, and its body.
type Answer = (String, Value);

struct Api {
    events: Mutex<mpsc::UnboundedReceiver<Event>>,
    answers: mpsc::UnboundedSender<Answer>,
}

pub struct Lambda {
    events: mpsc::UnboundedSender<Event>,
    answers: mpsc::UnboundedReceiver<Answer>,
    log: tempfile::NamedTempFile,
    pub timeout: Duration,
    _process: Running,
}

impl Lambda {
    pub async fn start(endpoint: &str) -> Self {
        Self::start_as(isolated(FUNCTION), endpoint).await
    }

    pub async fn start_as(mut command: Command, endpoint: &str) -> Self {
        let (events, inbox) = mpsc::unbounded_channel();
        let (outbox, answers) = mpsc::unbounded_channel();
        let router = axum::Router::new()
            .route("/2018-06-01/runtime/invocation/next", get(next))
            .route("/2018-06-01/runtime/invocation/{id}/{kind}", post(answer))
            .layer(axum::extract::DefaultBodyLimit::max(6 * 1024 * 1024))
            .with_state(Arc::new(Api { events: Mutex::new(inbox), answers: outbox }));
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
        let _process = Running(command.spawn().unwrap());
        Self { events, answers, log, timeout: Duration::from_secs(12), _process }
    }

    /// As Lambda does, it fails an invocation that outlasts the function's timeout.
    pub async fn invoke(&mut self, event: &str) -> Answer {
        self.events.send((event.to_owned(), self.timeout)).unwrap();
        let answer = tokio::time::timeout(self.timeout, self.answers.recv()).await;
        answer.unwrap_or_else(|_| panic!("the function timed out: {}", self.log())).unwrap()
    }

    pub async fn send(&mut self, request: Request) -> Reply {
        let (kind, reply) = self.invoke(&request.event().to_string()).await;
        assert_eq!(kind, "response", "{reply}");
        Reply::of(&reply)
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.log.path()).unwrap()
    }
}

async fn next(State(api): State<Arc<Api>>) -> ([(&'static str, String); 3], String) {
    let (event, timeout) = api.events.lock().await.recv().await.unwrap_or_default();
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

async fn answer(
    State(api): State<Arc<Api>>,
    Path((_, kind)): Path<(String, String)>,
    body: String,
) {
    api.answers.send((kind, serde_json::from_str(&body).unwrap())).ok();
}
