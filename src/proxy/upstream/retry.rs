//! Decides whether a failed upstream request is safe to retry: only if it was sent on a stale
//! pooled connection.
//!
//! llama.cpp closes its connection after each stream without announcing it, and never reads a
//! request sent at that moment. Any other failed request may have been processed, and must not be
//! retried. hyper returns the same error for both, so each connection tracks its own reuse.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Poll, ready};
use std::time::Instant;

use axum::http::Extensions;
use hyper_util::client::legacy::Error;
use hyper_util::client::legacy::connect::{Connected, Connection};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::client::RESEND_WINDOW;

/// When a connection was reused for a request. Cleared by the first byte of the response.
#[derive(Clone, Default)]
struct ReusedAt(Arc<Mutex<Option<Instant>>>);

impl ReusedAt {
    fn replace(&self, since: Option<Instant>) -> Option<Instant> {
        std::mem::replace(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner), since)
    }
}

pub fn is_safe_to_retry(error: &Error) -> bool {
    let mut extras = Extensions::new();
    if let Some(connection) = error.connect_info() {
        connection.get_extras(&mut extras);
    }
    let sent = extras.get::<ReusedAt>().and_then(|reused_at| reused_at.replace(None));
    sent.is_some_and(|sent| sent.elapsed() <= RESEND_WINDOW)
}

/// An upstream connection that tracks its reuse. It wraps the TLS layer, so that TLS messages are
/// not mistaken for a response.
pub struct TrackedStream<T> {
    stream: TokioIo<T>,
    reused_at: ReusedAt,
    /// Whether any of the response to the latest request has arrived.
    has_response: bool,
    /// A response can start before its request is fully written. This stops the remaining writes
    /// from counting as a new request.
    is_writing: bool,
}

impl<T> TrackedStream<T> {
    pub fn wrap(stream: T) -> TokioIo<Self> {
        let (stream, reused_at) = (TokioIo::new(stream), ReusedAt::default());
        TokioIo::new(Self { stream, reused_at, has_response: false, is_writing: false })
    }
}

impl<T: Connection> Connection for TrackedStream<T> {
    fn connected(&self) -> Connected {
        self.stream.inner().connected().extra(self.reused_at.clone())
    }
}

impl<T: hyper::rt::Read + Unpin> AsyncRead for TrackedStream<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(cx, buffer))?;
        if !self.has_response && buffer.filled().len() > before {
            self.has_response = true;
            self.reused_at.replace(None);
        }
        Poll::Ready(Ok(()))
    }
}

impl<T: hyper::rt::Write + Unpin> AsyncWrite for TrackedStream<T> {
    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if self.has_response && !self.is_writing {
            self.has_response = false;
            self.reused_at.replace(Some(Instant::now()));
        }
        self.is_writing = true;
        Pin::new(&mut self.stream).poll_write_vectored(cx, slices)
    }

    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.is_writing = false;
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
