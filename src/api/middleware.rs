//! The middleware around every handler: body size limit, timeout, error response and access log.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use axum::body::{Body, Bytes};
use axum::extract::{MatchedPath, Request, State};
use axum::http::{HeaderValue, header};
use axum::middleware::Next;
use axum::response::Response;
use http_body_util::{BodyExt, LengthLimitError, Limited};

use super::app::{App, RequestState};
use super::error::ApiError;
use super::log::RequestRecord;
use crate::domain::id::Id;
use crate::store::StoreError;
use crate::wire::gateway::{CREDENTIAL_HEADER, MODEL_HEADER};

pub const AUTH_PATH: &str = "/v1/gateway/auth";
const MAX_BODY: usize = 256 * 1024;

/// The Lambda invocation's metadata, as a request extension.
#[derive(Clone)]
pub struct Invocation {
    pub request_id: String,
    pub time_left: Duration,
}

pub async fn serve(State(app): State<Arc<App>>, mut request: Request, next: Next) -> Response {
    let started = Instant::now();
    let (request_id, timeout) = match request.extensions_mut().remove::<Invocation>() {
        Some(Invocation { request_id, time_left }) => {
            (request_id, app.request_timeout.min(time_left))
        }
        None => (Id::random().to_string(), app.request_timeout),
    };
    let route = request.extensions().get::<MatchedPath>().cloned();
    let method = request.method().clone();
    let state = Arc::new(RequestState {
        app,
        request_id,
        workspace: OnceLock::new(),
        verdict: OnceLock::new(),
    });

    let is_forward_auth = route.as_ref().is_some_and(|route| route.as_str().starts_with(AUTH_PATH));
    // A forward-auth proxy admits its client on any 200. If its subrequest reached another route,
    // such as `/healthz`, through a misconfiguration or path traversal, everyone would be admitted.
    // So every other route rejects a request that has the forward-auth headers.
    let is_misrouted = !is_forward_auth
        && [CREDENTIAL_HEADER, MODEL_HEADER]
            .iter()
            .any(|name| request.headers().contains_key(*name));
    let handled = if is_misrouted {
        Err(Arc::new(ApiError::Invalid(format!(
            "X-Keyward-* headers are only accepted on {AUTH_PATH}"
        ))))
    } else {
        run(&state, request, next, timeout).await
    };
    let (mut response, error) = match handled {
        Ok(response) => (response, None),
        Err(error) => (error.to_response(&state.request_id, is_forward_auth), Some(error)),
    };
    let headers = response.headers_mut();
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    if let Ok(id) = HeaderValue::from_str(&state.request_id) {
        headers.insert("x-request-id", id);
    }
    state.app.log.request(&RequestRecord {
        request_id: &state.request_id,
        table: &state.app.store.table.name,
        workspace: state.workspace.get(),
        verdict: state.verdict.get().copied(),
        method: &method,
        route: route.as_ref().map(MatchedPath::as_str),
        status: response.status(),
        error: error.as_deref(),
        duration: started.elapsed(),
    });
    response
}

async fn run(
    state: &Arc<RequestState>,
    request: Request,
    next: Next,
    timeout: Duration,
) -> Result<Response, Arc<ApiError>> {
    let (mut head, body) = request.into_parts();
    head.extensions.insert(read_body(body, timeout).await?);
    head.extensions.insert(state.clone());
    let handled = tokio::time::timeout(timeout, next.run(Request::from_parts(head, Body::empty())));
    let mut response = handled.await.map_err(|_| ApiError::Storage(StoreError::TimedOut))?;
    response.extensions_mut().remove::<Arc<ApiError>>().map_or(Ok(response), Err)
}

async fn read_body(body: Body, timeout: Duration) -> Result<Bytes, ApiError> {
    match tokio::time::timeout(timeout, Limited::new(body, MAX_BODY).collect()).await {
        Ok(Ok(body)) => Ok(body.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(ApiError::TooLarge),
        _ => Err(ApiError::Invalid("Request body was truncated or timed out".to_owned())),
    }
}
