//! Accepts connections, and on a signal lets calls finish and sends their reports.

mod connection;
pub mod cors;
pub mod readiness;
pub(super) mod shutdown;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::http::{HeaderValue, header};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;

use self::connection::{ClientSocket, IdleTimer};
use self::cors::Cors;
use self::readiness::Readiness;
use self::shutdown::{Phase, Shutdown};
use super::admission::all_followed_up;
use super::config::Timing;
use super::handler::Proxy;
use super::metering::outbox::Reports;
use super::request::Rules;
use super::telemetry::log::Line;
use super::upstream::client::{MAX_BUFFER, Upstreams};
use crate::client::Client;

/// How long a stopping proxy waits for reports, after its last call has ended.
const TIME_FOR_REPORTS: Duration = Duration::from_secs(30);
/// How long clients get to read the error that ends their calls at `--drain-timeout`.
const TIME_FOR_LAST_WORDS: Duration = Duration::from_secs(1);

/// Serves until `signal` first returns. If it returns again, nothing more is waited for.
pub async fn serve(
    listener: TcpListener,
    keyward: Client,
    upstreams: Upstreams,
    rules: Rules,
    cors: Cors,
    timing: Timing,
    mut signal: impl AsyncFnMut(),
) {
    let shutdown = Shutdown::new(timing.drain_timeout.is_some());
    let proxy = Arc::new(Proxy {
        reports: Reports::new(keyward),
        upstreams,
        rules,
        cors,
        readiness: Readiness::default(),
        timing,
        shutdown,
    });
    let mut connections = JoinSet::new();
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            Some(_) = connections.join_next() => continue,
            () = signal() => break,
        };
        let socket = match accepted {
            Ok((socket, _)) => socket,
            Err(error) => {
                // Most likely there are no file descriptors left, until some call ends.
                Line::Problem { message: &format!("cannot accept a connection: {error}") }.write();
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        connections.spawn(converse(proxy.clone(), socket));
    }

    proxy.shutdown.enter(Phase::Draining);
    for socket in close(listener) {
        connections.spawn(converse(proxy.clone(), socket));
    }
    let finish = async {
        drain(&proxy, &mut connections).await;
        let settled = async {
            all_followed_up().await;
            proxy.reports.all_settled().await;
        };
        timeout(TIME_FOR_REPORTS, settled).await.ok();
    };
    tokio::select! {
        () = finish => {}
        () = signal() => {}
    }
}

/// Serves one connection's requests until it closes.
async fn converse(proxy: Arc<Proxy>, socket: TcpStream) {
    let service = service_fn(|request| {
        // hyper keeps space for this future for as long as the connection lasts, and it is large.
        // Boxed, its memory is freed when the answer starts.
        Box::pin(async {
            let mut response = proxy.handle(request).await;
            if proxy.shutdown.has_begun() {
                response
                    .headers_mut()
                    .insert(header::CONNECTION, HeaderValue::from_static("close"));
            }
            Ok::<_, Infallible>(response)
        })
    });
    let socket = TokioIo::new(ClientSocket::new(socket, proxy.timing.stall_limit()));
    http1::Builder::new()
        .timer(IdleTimer(proxy.shutdown.clone()))
        .header_read_timeout(proxy.timing.idle_limit())
        .max_buf_size(MAX_BUFFER)
        .serve_connection(socket, service)
        .await
        .ok();
}

/// Closing a listener resets the connections that wait to be accepted, whose clients may have sent
/// their calls already. So those are taken first.
fn close(listener: TcpListener) -> Vec<TcpStream> {
    let Ok(listener) = listener.into_std() else { return Vec::new() };
    let waiting = listener.incoming().map_while(Result::ok);
    let adopt = |socket: std::net::TcpStream| {
        socket.set_nonblocking(true).and_then(|()| TcpStream::from_std(socket)).ok()
    };
    waiting.filter_map(adopt).collect()
}

/// Returns when every connection has closed, and so every call has been dropped.
async fn drain(proxy: &Proxy, connections: &mut JoinSet<()>) {
    let limit = proxy.timing.drain_timeout.unwrap_or(Duration::MAX);
    if timeout(limit, all_closed(connections)).await.is_err() {
        proxy.shutdown.enter(Phase::Overdue);
        timeout(TIME_FOR_LAST_WORDS, all_closed(connections)).await.ok();
        connections.shutdown().await;
    }
}

async fn all_closed(connections: &mut JoinSet<()>) {
    while connections.join_next().await.is_some() {}
}
