//! Passes the upstream's reply to the client, and reads its token count on the way.
//!
//! A [`Reader`] decides what passes and what it costs, from bytes alone. [`Relayed`] connects one to
//! the two connections and to the call.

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
use super::context::RequestContext;
use super::error::DRAIN_TIMEOUT_CAUSE;
use super::metering::usage::ModelApi;

/// Completes when the proxy is shutting down and `--drain-timeout` has expired.
pub type DrainDeadline = Pin<Box<dyn Future<Output = ()> + Send>>;

/// An upstream's reply, of which only the head has arrived.
pub struct UpstreamResponse {
    pub response: Response<Incoming>,
    pub api: ModelApi,
    /// How many answers the call asked for, over all of its prompts.
    pub answers: u64,
    /// Whether a stream's usage chunk was asked for by the proxy alone, and not by the client.
    pub hides_usage: bool,
    /// How long a stream may be quiet before the proxy sends a comment.
    pub heartbeat: Option<Duration>,
}

/// The reply's body owns the call, which ends when that body has passed or is dropped.
pub fn relay(
    mut ctx: RequestContext,
    upstream_response: UpstreamResponse,
    upstream_key: Option<HeaderValue>,
    deadline: Option<DrainDeadline>,
) -> Response<Body> {
    let UpstreamResponse { response, api, answers, hides_usage, heartbeat } = upstream_response;
    let (head, upstream) = response.into_parts();
    let (status, mut headers, upstream) = (head.status, head.headers, Some(upstream));
    ctx.status = status.as_u16();
    // An upstream's own words may quote the prompt, so a cause never has them.
    if !status.is_success() {
        ctx.cause = Some(format!("the upstream answered {}", ctx.status));
    }

    let redactor = Redactor::new(upstream_key.as_ref().map_or(&[], HeaderValue::as_bytes));
    let is_compressed = headers.contains_key(header::CONTENT_ENCODING)
        && !header_starts_with(&headers, header::CONTENT_ENCODING, "identity");
    let is_sse = header_starts_with(&headers, header::CONTENT_TYPE, "text/event-stream");
    let body = if status.is_success() && is_sse && !is_compressed {
        headers.remove(header::CONTENT_LENGTH);
        // An nginx before this proxy would otherwise hold events back.
        headers.insert("x-accel-buffering", HeaderValue::from_static("no"));
        let filter = SseFilter::new(api, answers, hides_usage, redactor);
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

/// A slow client must not make a reply pile up in memory, so the upstream is read only when the
/// client is ready for more.
struct RelayBody<R: BodyFilter> {
    /// `None` once it has ended or been given up.
    upstream: Option<Incoming>,
    filter: R,
    heartbeat: Option<Heartbeat>,
    deadline: Option<DrainDeadline>,
    ctx: RequestContext,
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

/// A hang-up can end a reply at any moment. So the call learns what was read on drop, just before
/// it is dropped itself and billed.
impl<R: BodyFilter> Drop for RelayBody<R> {
    fn drop(&mut self) {
        let (usage, cause) = self.filter.finish();
        let error = usage.has_error.then(|| "the upstream's reply held an error".to_owned());
        self.ctx.cause = self.ctx.cause.take().or(error).or(cause);
        self.ctx.usage = usage;
    }
}
