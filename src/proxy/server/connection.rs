//! When the proxy gives up a client's connection: it is idle, or its client has stopped reading.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Sleep, sleep, sleep_until};

use super::shutdown::{Phase, Shutdown};

const IDLE_WHILE_DRAINING: Duration = Duration::from_secs(1);
/// How many times a full socket is tried before its client is given up.
const TRIES: u32 = 12;

/// The clock for hyper's wait for a connection's next request, which is all that it times.
///
/// A stopping proxy that closed idle connections at once would lose the calls that a load balancer
/// is sending on them just then. So it only shortens the wait. A busy connection gets one more call,
/// whose reply says that the connection closes.
pub struct IdleTimer(pub Shutdown);

/// hyper's `Sleep` trait needs a named type.
struct IdleSleep(Pin<Box<dyn Future<Output = ()> + Send + Sync>>);

impl Future for IdleSleep {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        self.0.as_mut().poll(context)
    }
}

impl hyper::rt::Sleep for IdleSleep {}

impl hyper::rt::Timer for IdleTimer {
    fn sleep(&self, duration: Duration) -> Pin<Box<dyn hyper::rt::Sleep>> {
        self.sleep_until(Instant::now() + duration)
    }

    fn sleep_until(&self, deadline: Instant) -> Pin<Box<dyn hyper::rt::Sleep>> {
        let draining = self.0.reached(Phase::Draining);
        Box::pin(IdleSleep(Box::pin(async move {
            tokio::select! {
                () = sleep_until(deadline.into()) => {}
                () = draining => sleep(IDLE_WHILE_DRAINING).await,
            }
        })))
    }
}

/// A client that stops reading would hold its upstream and its reservation for ever. So a write
/// fails once the socket has taken nothing for `limit`, which ends the call as a hang-up does.
pub struct ClientSocket {
    socket: TcpStream,
    limit: Duration,
    /// Only while the socket is full, so a client that keeps up costs no timer.
    stall: Option<Stall>,
}

struct Stall {
    next_try: Pin<Box<Sleep>>,
    tries: u32,
}

impl ClientSocket {
    pub fn new(socket: TcpStream, limit: Duration) -> Self {
        socket.set_nodelay(true).ok();
        Self { socket, limit, stall: None }
    }

    /// The system calls a socket writable only when much of its buffer is free, and a slow client
    /// may take minutes to read that much. Only a write shows whether it has read anything.
    fn poll_stalled(
        &mut self,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let pause = self.limit / TRIES;
        let stall =
            self.stall.get_or_insert_with(|| Stall { next_try: Box::pin(sleep(pause)), tries: 0 });
        while stall.tries < TRIES {
            ready!(stall.next_try.as_mut().poll(context));
            match SockRef::from(&self.socket).send_vectored(slices) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => stall.tries += 1,
                written => return Poll::Ready(written),
            }
            stall.next_try.set(sleep(pause));
        }
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }
}

impl AsyncRead for ClientSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_read(context, buffer)
    }
}

impl AsyncWrite for ClientSocket {
    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = match Pin::new(&mut self.socket).poll_write_vectored(context, slices) {
            Poll::Ready(written) => written,
            Poll::Pending => ready!(self.poll_stalled(context, slices)),
        };
        self.stall = None;
        Poll::Ready(written)
    }

    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}
