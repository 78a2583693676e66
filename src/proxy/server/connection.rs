//! Idle and write timeouts for client connections.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Sleep, sleep, sleep_until};

use super::shutdown::{Shutdown, ShutdownPhase};

const DRAINING_IDLE_TIMEOUT: Duration = Duration::from_secs(1);
/// How many writes to a full socket are attempted, spread over the write timeout.
const MAX_WRITE_ATTEMPTS: u32 = 12;

/// The timer for hyper's wait for a connection's next request, which is all that hyper times.
///
/// Closing idle connections as soon as shutdown begins would lose requests that a load balancer is
/// sending at that moment, so draining only shortens the wait. A busy connection serves one more
/// request, whose response has `Connection: close`.
pub struct IdleTimer(pub Shutdown);

/// hyper's `Sleep` trait needs a named type.
struct IdleSleep(Pin<Box<dyn Future<Output = ()> + Send + Sync>>);

impl Future for IdleSleep {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        self.0.as_mut().poll(cx)
    }
}

impl hyper::rt::Sleep for IdleSleep {}

impl hyper::rt::Timer for IdleTimer {
    fn sleep(&self, duration: Duration) -> Pin<Box<dyn hyper::rt::Sleep>> {
        self.sleep_until(Instant::now() + duration)
    }

    fn sleep_until(&self, deadline: Instant) -> Pin<Box<dyn hyper::rt::Sleep>> {
        let draining = self.0.reached(ShutdownPhase::Draining);
        Box::pin(IdleSleep(Box::pin(async move {
            tokio::select! {
                () = sleep_until(deadline.into()) => {}
                () = draining => sleep(DRAINING_IDLE_TIMEOUT).await,
            }
        })))
    }
}

/// A socket with a write timeout.
///
/// A client that stops reading would tie up its upstream connection and its reservation for ever.
/// So a write fails once the socket has accepted nothing for `write_timeout`, which ends the call
/// like a client disconnect.
pub struct ClientSocket {
    socket: TcpStream,
    write_timeout: Duration,
    /// Set only while the socket is full, so a client that keeps up needs no timer.
    stall: Option<WriteStall>,
}

struct WriteStall {
    next_attempt: Pin<Box<Sleep>>,
    attempts: u32,
}

impl ClientSocket {
    pub fn new(socket: TcpStream, write_timeout: Duration) -> Self {
        socket.set_nodelay(true).ok();
        Self { socket, write_timeout, stall: None }
    }

    /// Retries the write at intervals. The OS reports a socket as writable only when much of its
    /// buffer is free, which may take a slow client minutes, so only an attempted write shows
    /// whether the client has read anything.
    fn poll_stalled(
        &mut self,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let interval = self.write_timeout / MAX_WRITE_ATTEMPTS;
        let stall = self.stall.get_or_insert_with(|| WriteStall {
            next_attempt: Box::pin(sleep(interval)),
            attempts: 0,
        });
        while stall.attempts < MAX_WRITE_ATTEMPTS {
            ready!(stall.next_attempt.as_mut().poll(cx));
            match SockRef::from(&self.socket).send_vectored(slices) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => stall.attempts += 1,
                written => return Poll::Ready(written),
            }
            stall.next_attempt.set(sleep(interval));
        }
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }
}

impl AsyncRead for ClientSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_read(cx, buffer)
    }
}

impl AsyncWrite for ClientSocket {
    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = match Pin::new(&mut self.socket).poll_write_vectored(cx, slices) {
            Poll::Ready(written) => written,
            Poll::Pending => ready!(self.poll_stalled(cx, slices)),
        };
        self.stall = None;
        Poll::Ready(written)
    }

    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
