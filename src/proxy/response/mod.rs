//! Relays the upstream's response to the client, and reads its token usage along the way.
//!
//! A `BodyFilter` does no I/O: it decides from the bytes alone what to forward and what usage
//! they show. [`RelayBody`] connects one to the upstream, the client and the request context.

mod body_filter;
mod heartbeat;
mod redactor;
mod relay_body;
mod sse;
mod sse_framing;
#[cfg(test)]
mod tests;
mod unstreamed;

use std::pin::Pin;
use std::time::Duration;

use axum::body::Body;
use axum::http::{HeaderMap, HeaderName, HeaderValue, Response, header};
use hyper::body::Incoming;

use self::heartbeat::Heartbeat;
use self::redactor::Redactor;
use self::relay_body::RelayBody;
use self::sse::SseFilter;
use self::unstreamed::UnstreamedFilter;
use super::context::CallContext;
use super::metering::usage::ModelApi;

/// Completes when the proxy is shutting down and `--drain-timeout` has expired.
pub type DrainDeadline = Pin<Box<dyn Future<Output = ()> + Send>>;

/// An upstream response whose headers have arrived, and how to relay its body.
pub struct UpstreamResponse {
    pub response: Response<Incoming>,
    pub api: ModelApi,
    /// How many answers the call asked for, over all of its prompts.
    pub answers: u64,
    /// Whether to strip the stream's usage chunk, because only the proxy asked for it.
    pub strips_usage_chunk: bool,
    /// How long a stream may be idle before the proxy sends a keep-alive comment.
    pub heartbeat: Option<Duration>,
}

/// The returned body owns the context, so the call ends when that body finishes or is dropped.
pub fn relay(
    mut ctx: CallContext,
    upstream_response: UpstreamResponse,
    upstream_key: Option<HeaderValue>,
    deadline: Option<DrainDeadline>,
) -> Response<Body> {
    let UpstreamResponse { response, api, answers, strips_usage_chunk, heartbeat } =
        upstream_response;
    let (head, upstream) = response.into_parts();
    let (status, mut headers) = (head.status, head.headers);
    ctx.status = status.as_u16();
    // An upstream's error text may quote the prompt, so it is never logged.
    if !status.is_success() {
        ctx.cause = Some(format!("the upstream returned {}", ctx.status));
    }

    let redactor = Redactor::new(upstream_key.as_ref().map_or(&[], HeaderValue::as_bytes));
    let is_compressed = headers.contains_key(header::CONTENT_ENCODING)
        && !header_starts_with(&headers, header::CONTENT_ENCODING, "identity");
    let is_sse = header_starts_with(&headers, header::CONTENT_TYPE, "text/event-stream");
    let body = if status.is_success() && is_sse && !is_compressed {
        headers.remove(header::CONTENT_LENGTH);
        // An nginx in front of this proxy would otherwise buffer the events.
        headers.insert("x-accel-buffering", HeaderValue::from_static("no"));
        let filter = SseFilter::new(api, answers, strips_usage_chunk, redactor);
        let heartbeat = heartbeat.map(Heartbeat::new);
        Body::new(RelayBody::new(upstream, filter, heartbeat, deadline, ctx))
    } else {
        let filter = UnstreamedFilter::new(api, is_compressed, redactor);
        Body::new(RelayBody::new(upstream, filter, None, deadline, ctx))
    };
    let mut response = Response::new(body);
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    response
}

fn header_starts_with(headers: &HeaderMap, name: HeaderName, start: &str) -> bool {
    let value = headers.get(name).and_then(|value| value.as_bytes().get(..start.len()));
    value.is_some_and(|value| value.eq_ignore_ascii_case(start.as_bytes()))
}
