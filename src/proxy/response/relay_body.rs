//! The body of a relayed response, which moves bytes from the upstream through a filter to the client.
//!
//! It applies backpressure by reading the upstream only when the client is ready for more, so a slow
//! client cannot make a response pile up in memory.

use std::future::poll_fn;
use std::io;
use std::ops::ControlFlow;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::body::Bytes;
use hyper::body::{Body, Frame, Incoming};

use super::DrainDeadline;
use super::body_filter::BodyFilter;
use super::heartbeat::Heartbeat;
use crate::proxy::background;
use crate::proxy::context::CallContext;
use crate::proxy::error::DRAIN_TIMEOUT_CAUSE;
use crate::proxy::metering::outbox::PendingSave;

/// How long the upstream has to send its usage once the answer is complete and the client has gone.
const USAGE_TIMEOUT: Duration = Duration::from_secs(5);

/// The relay is taken out only on drop.
pub struct RelayBody<F: BodyFilter>(Option<Relay<F>>);

struct Relay<F: BodyFilter> {
    /// `None` once the upstream's body has ended or been abandoned.
    upstream: Option<Incoming>,
    filter: F,
    heartbeat: Option<Heartbeat>,
    deadline: Option<DrainDeadline>,
    /// Bytes that complete the answer. They wait until its usage is in the spool, so that a client
    /// never has an answer that a crash could leave unbilled.
    withheld: Option<(PendingSave, Bytes)>,
    ctx: CallContext,
}

impl<F: BodyFilter> RelayBody<F> {
    pub fn new(
        upstream: Incoming,
        filter: F,
        heartbeat: Option<Heartbeat>,
        deadline: Option<DrainDeadline>,
        ctx: CallContext,
    ) -> Self {
        Self(Some(Relay {
            upstream: Some(upstream),
            filter,
            heartbeat,
            deadline,
            withheld: None,
            ctx,
        }))
    }
}

impl<F: BodyFilter> Body for RelayBody<F> {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let Some(relay) = &mut self.get_mut().0 else { return Poll::Ready(None) };
        let bytes = loop {
            match relay.poll_chunk(cx)? {
                Poll::Ready(None) => return Poll::Ready(None),
                Poll::Ready(Some(bytes)) if bytes.is_empty() => {}
                Poll::Ready(Some(bytes)) => {
                    relay.ctx.record_first_byte();
                    break bytes;
                }
                Poll::Pending => match &mut relay.heartbeat {
                    Some(heartbeat) => break ready!(heartbeat.poll(cx)),
                    None => return Poll::Pending,
                },
            }
        };
        relay.heartbeat.iter_mut().for_each(Heartbeat::postpone);
        Poll::Ready(Some(Ok(Frame::data(bytes))))
    }
}

/// SDK loops often disconnect at `finish_reason`, just before the usage arrives. The upstream has
/// stopped generating by then, so reading on costs nothing and replaces an estimate with its count.
impl<F: BodyFilter> Drop for RelayBody<F> {
    fn drop(&mut self) {
        let Some(mut relay) = self.0.take().filter(Relay::awaits_usage) else { return };
        background::spawn(&relay.ctx.outbox.clone(), async move {
            let read_usage = async {
                while relay.awaits_usage() && poll_fn(|cx| relay.poll_chunk(cx)).await.is_ok() {}
            };
            tokio::time::timeout(USAGE_TIMEOUT, read_usage).await.ok();
        });
    }
}

impl<F: BodyFilter> Relay<F> {
    fn awaits_usage(&self) -> bool {
        self.upstream.is_some() && self.filter.awaits_usage()
    }

    /// The next bytes to forward, which may be empty, or `None` at the end.
    fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Option<Bytes>>> {
        if self.withheld.is_none() {
            let Some(bytes) = ready!(self.poll_upstream(cx))? else { return Poll::Ready(Ok(None)) };
            let Some(saving) = self.finish_if_complete() else {
                return Poll::Ready(Ok(Some(bytes)));
            };
            self.withheld = Some((saving, bytes));
        }
        if let Some((saving, _)) = &mut self.withheld {
            ready!(Pin::new(saving).poll(cx)).ok();
        }
        Poll::Ready(Ok(self.withheld.take().map(|(_, bytes)| bytes)))
    }

    fn poll_upstream(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Option<Bytes>>> {
        let Self { upstream, filter, deadline, ctx, .. } = self;
        let Some(body) = upstream else { return Poll::Ready(Ok(None)) };
        let is_past_deadline = deadline.as_mut().is_some_and(|at| Pin::new(at).poll(cx).is_ready());
        let last = if is_past_deadline {
            ctx.error_code = Some("UNAVAILABLE".to_owned());
            filter.on_shutdown(DRAIN_TIMEOUT_CAUSE.to_owned())
        } else {
            match Pin::new(body).poll_frame(cx) {
                Poll::Ready(Some(Ok(frame))) => {
                    match filter.on_chunk(frame.into_data().unwrap_or_default()) {
                        ControlFlow::Continue(bytes) => return Poll::Ready(Ok(Some(bytes))),
                        ControlFlow::Break(bytes) => Ok(bytes),
                    }
                }
                Poll::Ready(Some(Err(error))) => filter.on_end(Some(error.to_string())),
                Poll::Ready(None) => filter.on_end(None),
                Poll::Pending => return Poll::Pending,
            }
        };
        *upstream = None;
        Poll::Ready(last.map(Some))
    }

    /// Runs before the client can receive the end of its answer, and so start its next call.
    fn finish_if_complete(&mut self) -> Option<PendingSave> {
        let is_complete = self.upstream.as_ref().is_none_or(Incoming::is_end_stream)
            || self.filter.is_answer_complete();
        if !is_complete {
            return None;
        }
        self.ctx.slot = None;
        self.ctx.outbox.is_persistent().then(|| self.ctx.save_usage(&self.filter.usage()))?
    }
}

/// A client disconnect can end a response at any moment. So the observed usage is copied to the
/// context on drop, just before the context itself is dropped and bills the call.
impl<F: BodyFilter> Drop for Relay<F> {
    fn drop(&mut self) {
        let (usage, cause) = self.filter.finish();
        let error =
            usage.has_error.then(|| "the upstream's response contained an error".to_owned());
        self.ctx.cause = self.ctx.cause.take().or(error).or(cause);
        self.ctx.usage = usage;
    }
}
