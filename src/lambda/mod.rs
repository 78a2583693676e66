//! The Lambda function: takes events from the Runtime API, and runs each through the router or, in a
//! second function, the [`Authorizer`].
//!
//! It uses `lambda_http`'s event types and runtime but converts events itself. The crate's own
//! conversion rewrites `..`, `\` and `#` in paths, all of which a prefix may contain, and panics on
//! invalid base64.

mod authorizer;
mod event;
mod path;

use std::collections::BTreeMap;
use std::process::ExitCode;
use std::time::{Duration, SystemTime};

use axum::Router;
use http_body_util::BodyExt;
use lambda_http::lambda_runtime::{Diagnostic, Runtime};
use lambda_http::{Context, LambdaEvent, service_fn};
use serde::Serialize;
use serde_json::value::RawValue;
use tower::ServiceExt;

pub use self::authorizer::{Authorizer, InvocationError};
pub use self::event::MalformedEvent;
use crate::api::{self, App, Invocation, Log};
use crate::domain::id::Id;
use crate::store::{Store, Table};

/// Subtracted from the invocation's deadline, to leave time for sending a 503.
const RESPONSE_MARGIN: Duration = Duration::from_millis(500);
const WARM_UP_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Function {
    router: Router,
    base_path: String,
}

/// The part of a proxy response that REST and HTTP APIs have in common.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ApiGatewayResponse {
    pub status_code: u16,
    headers: BTreeMap<String, String>,
    body: String,
    is_base64_encoded: bool,
}

impl Function {
    pub fn new(app: App, base_path: &str) -> Self {
        Self { router: api::router(app), base_path: base_path.trim_matches('/').to_owned() }
    }

    pub fn from_env(app: App) -> Self {
        Self::new(app, &std::env::var("KEYWARD_BASE_PATH").unwrap_or_default())
    }

    pub async fn handle(
        &self,
        event: &str,
        time_left: Duration,
    ) -> Result<ApiGatewayResponse, MalformedEvent> {
        let (mut request, request_id) = event::into_request(event, &self.base_path)?;
        let request_id = request_id.unwrap_or_else(|| Id::random().to_string());
        request.extensions_mut().insert(Invocation { request_id, time_left });
        let Ok(response) = self.router.clone().oneshot(request).await;

        let (head, body) = response.into_parts();
        // The body is JSON that is already in memory.
        let body = body.collect().await.map(|body| body.to_bytes()).unwrap_or_default();
        let headers = head.headers.iter().map(|(name, value)| {
            (name.to_string(), String::from_utf8_lossy(value.as_bytes()).into_owned())
        });
        Ok(ApiGatewayResponse {
            status_code: head.status.as_u16(),
            headers: headers.collect(),
            body: String::from_utf8_lossy(&body).into_owned(),
            is_base64_encoded: false,
        })
    }
}

/// Runs the Lambda function, `keyward-lambda`, until the runtime shuts it down.
pub fn run_function() -> ExitCode {
    // Lambda sends one event at a time, so more threads would only add wake-ups.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    match runtime.map_err(Into::into).and_then(|runtime| runtime.block_on(serve())) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            Log::for_cloudwatch().problem(&error.to_string());
            ExitCode::FAILURE
        }
    }
}

async fn serve() -> Result<(), lambda_http::Error> {
    if std::env::var_os("AWS_LAMBDA_RUNTIME_API").is_none() {
        return Err(
            "keyward-lambda runs inside AWS Lambda: use `keyward dev` to run locally".into()
        );
    }
    let (store, log) = (Store::from(Table::for_function().await?), Log::for_cloudwatch());
    // The init phase gets a full core, so do the first TLS handshake now. A failure is only logged,
    // since it may be transient.
    if let Ok(Err(error)) = tokio::time::timeout(WARM_UP_TIMEOUT, store.ping()).await {
        log.problem(&error.to_string());
    }
    let app = App::new(store, log);
    let Some(workspace) = non_empty_variable("KEYWARD_AUTHORIZER_WORKSPACE") else {
        let function = &Function::from_env(app);
        return run(async |event, time_left| Ok(function.handle(event, time_left).await?)).await;
    };
    let workspace = Id::parse(&workspace).or(Err(
        "KEYWARD_AUTHORIZER_WORKSPACE must be a workspace's id, as `keyward workspace list` shows it",
    ))?;
    let authorizer = &Authorizer { app, workspace, model: authorizer_model() };
    run(async |event, time_left| authorizer.handle(event, time_left).await).await
}

async fn run<Reply: Serialize>(
    handle: impl AsyncFn(&str, Duration) -> Result<Reply, InvocationError>,
) -> Result<(), lambda_http::Error> {
    let handle = &handle;
    let handler = service_fn(|event: LambdaEvent<Box<RawValue>>| async move {
        handle(event.payload.get(), time_left(&event.context)).await.map_err(|error| {
            let error_message = error.to_string();
            // The others already have a log line.
            if matches!(error, InvocationError::MalformedEvent(_) | InvocationError::MissingModel) {
                Log::for_cloudwatch().problem(&error_message);
            }
            Diagnostic { error_type: <&str>::from(error).to_owned(), error_message }
        })
    });
    Runtime::new(handler).run().await
}

pub fn authorizer_model() -> Option<String> {
    non_empty_variable("KEYWARD_AUTHORIZER_MODEL")
}

fn non_empty_variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

fn time_left(context: &Context) -> Duration {
    // Local Lambda emulators send a duration, or nothing, in place of the deadline.
    let left = context.deadline().duration_since(SystemTime::now()).unwrap_or(Duration::MAX);
    left.saturating_sub(RESPONSE_MARGIN).max(left / 2)
}
