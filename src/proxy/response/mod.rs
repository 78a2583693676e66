//! Relays the upstream's response to the client, and reads its token usage along the way.
//!
//! A [`BodyFilter`] does no I/O: it decides from the bytes alone what to forward and what usage
//! they show. [`RelayBody`] connects one to the upstream, the client and the request context.

mod body_filter;
mod heartbeat;
mod redactor;
mod sse;
mod sse_framing;
#[cfg(test)]
mod tests;
mod unstreamed;

use std::io;
use std::ops::ControlFlow;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::http::{HeaderMap, HeaderName, HeaderValue, Response, header};
use hyper::body::{Frame, Incoming};

use self::body_filter::BodyFilter;
use self::heartbeat::Heartbeat;
use self::redactor::Redactor;
use self::sse::SseFilter;
use self::unstreamed::UnstreamedFilter;
use super::context::CallContext;
use super::error::DRAIN_TIMEOUT_CAUSE;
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
    let (status, mut headers, upstream) = (head.status, head.headers, Some(upstream));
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
        Body::new(RelayBody { upstream, filter, heartbeat, deadline, ctx })
    } else {
        let filter = UnstreamedFilter::new(api, is_compressed, redactor);
        Body::new(RelayBody { upstream, filter, heartbeat: None, deadline, ctx })
    };
    let mut response = Response::new(body);
    (*response.status_mut(), *response.headers_mut()) = (status, headers);
    response
}

fn header_starts_with(headers: &HeaderMap, name: HeaderName, start: &str) -> bool {
    let value = headers.get(name).and_then(|value| value.as_bytes().get(..start.len()));
    value.is_some_and(|value| value.eq_ignore_ascii_case(start.as_bytes()))
}

/// The response body. It applies backpressure by reading the upstream only when the client is ready
/// for more, so a slow client cannot make a response pile up in memory.
struct RelayBody<R: BodyFilter> {
    /// `None` once the upstream's body has ended or been abandoned.
    upstream: Option<Incoming>,
    filter: R,
    heartbeat: Option<Heartbeat>,
    deadline: Option<DrainDeadline>,
    ctx: CallContext,
}

impl<R: BodyFilter + Unpin> hyper::body::Body for RelayBody<R> {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let Self { upstream, filter, heartbeat, deadline, ctx } = self.get_mut();
        while let Some(body) = upstream {
            let is_past_deadline =
                deadline.as_mut().is_some_and(|at| Pin::new(at).poll(cx).is_ready());
            let next = if is_past_deadline {
                ctx.error_code = Some("UNAVAILABLE".to_owned());
                ControlFlow::Break(filter.on_shutdown(DRAIN_TIMEOUT_CAUSE.to_owned())?)
            } else {
                match Pin::new(body).poll_frame(cx) {
                    Poll::Ready(Some(Ok(frame))) => {
                        filter.on_chunk(frame.into_data().unwrap_or_default())
                    }
                    Poll::Ready(Some(Err(error))) => {
                        ControlFlow::Break(filter.on_end(Some(error.to_string()))?)
                    }
                    Poll::Ready(None) => ControlFlow::Break(filter.on_end(None)?),
                    Poll::Pending => match heartbeat.as_mut().map(|beat| beat.poll(cx)) {
                        Some(Poll::Ready(comment)) => ControlFlow::Continue(comment),
                        _ => return Poll::Pending,
                    },
                }
            };
            if next.is_break() {
                *upstream = None;
            }
            let (ControlFlow::Continue(bytes) | ControlFlow::Break(bytes)) = next;
            if !bytes.is_empty() {
                ctx.record_first_byte();
                heartbeat.iter_mut().for_each(Heartbeat::postpone);
                return Poll::Ready(Some(Ok(Frame::data(bytes))));
            }
        }
        Poll::Ready(None)
    }
}

/// A client disconnect can end a response at any moment. So the observed usage is copied to the
/// context on drop, just before the context itself is dropped and bills the call.
impl<R: BodyFilter> Drop for RelayBody<R> {
    fn drop(&mut self) {
        let (usage, cause) = self.filter.finish();
        let error =
            usage.has_error.then(|| "the upstream's response contained an error".to_owned());
        self.ctx.cause = self.ctx.cause.take().or(error).or(cause);
        self.ctx.usage = usage;
    }
}
