//! Sends an SSE comment on an idle stream, so that intermediaries do not time the connection out.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::body::Bytes;
use tokio::time::{Instant, Sleep, sleep};

pub struct Heartbeat {
    interval: Duration,
    due: Pin<Box<Sleep>>,
}

impl Heartbeat {
    pub fn new(interval: Duration) -> Self {
        Self { interval, due: Box::pin(sleep(interval)) }
    }

    pub fn postpone(&mut self) {
        self.due.as_mut().reset(Instant::now() + self.interval);
    }

    /// Only complete events are forwarded, so the comment never lands inside one.
    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Bytes> {
        ready!(self.due.as_mut().poll(cx));
        Poll::Ready(Bytes::from_static(b": keep-alive\n\n"))
    }
}
