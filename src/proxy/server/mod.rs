//! The HTTP server: accepts connections, serves health probes and CORS, and shuts down gracefully
//! by draining open calls and then flushing their usage reports.

mod connection;
mod cors;
pub mod listener;
pub mod readiness;
mod shutdown;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::http::{HeaderValue, Request, StatusCode, header};
use axum::response::Response;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use serde_json::json;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::timeout;

use self::connection::{ClientSocket, IdleTimer};
use self::cors::Cors;
use self::readiness::Readiness;
use self::shutdown::{Shutdown, ShutdownPhase};
use super::background;
use super::config::{ClientTimeouts, ProxyConfig};
use super::context::CallContext;
use super::handler::{Handler, json_response};
use super::route::Route;
use super::telemetry::log::LogEvent;
use super::telemetry::metrics::METRICS;
use super::upstream::client::MAX_BUFFER_BYTES;

/// How long clients have to read the error that aborts their calls at `--drain-timeout`.
const ABORT_GRACE_PERIOD: Duration = Duration::from_secs(1);

/// The state that all connections share.
struct Server {
    handler: Handler,
    cors: Cors,
    readiness: Readiness,
    timeouts: ClientTimeouts,
    shutdown: Shutdown,
}

impl Server {
    fn new(config: ProxyConfig) -> Self {
        let ProxyConfig { outbox, overload, upstreams, rules, cors_origins, heartbeat, timeouts } =
            config;
        Self {
            handler: Handler { outbox, overload, upstreams, rules, heartbeat },
            cors: Cors::new(cors_origins),
            readiness: Readiness::default(),
            timeouts,
            shutdown: Shutdown::new(timeouts.drain.is_some()),
        }
    }

    async fn handle(&self, request: Request<Incoming>) -> Response {
        if self.cors.is_preflight(request.method()) {
            // A preflight never reaches the handler, so it is logged here, by dropping a context.
            CallContext::new(&self.handler.outbox, &self.handler.overload, None).status =
                StatusCode::OK.as_u16();
        }
        self.cors.apply(request, |request| self.dispatch(request)).await
    }

    /// Responds to health probes, which are not logged, and passes the rest to the handler.
    async fn dispatch(&self, request: Request<Incoming>) -> Response {
        match Route::of(request.method(), request.uri().path()) {
            Some(Route::Health) => json_response(&json!({ "ok": true })),
            Some(Route::Ready) => self.readiness.respond(&self.handler.outbox).await,
            route => self.handler.handle(route, request, self.shutdown.deadline()).await,
        }
    }
}

/// Serves until `signal` returns, then shuts down gracefully. A second signal cuts that short.
///
/// Returns how many usage reports were lost during the shutdown.
pub async fn serve(
    listener: TcpListener,
    config: ProxyConfig,
    mut signal: impl AsyncFnMut(),
) -> u64 {
    let server = Arc::new(Server::new(config));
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
                // Most likely the process is out of file descriptors until a call ends.
                LogEvent::Problem { message: &format!("cannot accept a connection: {error}") }
                    .write();
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        connections.spawn(serve_connection(server.clone(), socket));
    }

    server.shutdown.enter(ShutdownPhase::Draining);
    for socket in listener::close(listener) {
        connections.spawn(serve_connection(server.clone(), socket));
    }
    let (outbox, lost_earlier) = (&server.handler.outbox, METRICS.reports_lost.get());
    let finish = async {
        drain(&server, &mut connections).await;
        outbox.flush(background::is_running).await;
    };
    tokio::select! {
        () = finish => {}
        () = signal() => {}
    }
    connections.shutdown().await;
    background::abort_all().await;
    outbox.close();
    METRICS.reports_lost.get() - lost_earlier
}

/// Serves one connection's requests until it closes.
async fn serve_connection(server: Arc<Server>, socket: TcpStream) {
    let service = service_fn(|request| {
        // This future is large, and hyper keeps space for it for the connection's lifetime. Boxing
        // it frees the memory when the response starts.
        Box::pin(async {
            let mut response = server.handle(request).await;
            if server.shutdown.has_begun() {
                response
                    .headers_mut()
                    .insert(header::CONNECTION, HeaderValue::from_static("close"));
            }
            Ok::<_, Infallible>(response)
        })
    });
    let socket = TokioIo::new(ClientSocket::new(socket, server.timeouts.write));
    http1::Builder::new()
        .timer(IdleTimer(server.shutdown.clone()))
        .header_read_timeout(server.timeouts.idle)
        .max_buf_size(MAX_BUFFER_BYTES)
        .serve_connection(socket, service)
        .await
        .ok();
}

/// Returns when every connection has closed, and so every call has been dropped.
async fn drain(server: &Server, connections: &mut JoinSet<()>) {
    let limit = server.timeouts.drain.unwrap_or(Duration::MAX);
    if timeout(limit, all_closed(connections)).await.is_err() {
        server.shutdown.enter(ShutdownPhase::DrainTimedOut);
        timeout(ABORT_GRACE_PERIOD, all_closed(connections)).await.ok();
        connections.shutdown().await;
    }
}

async fn all_closed(connections: &mut JoinSet<()>) {
    while connections.join_next().await.is_some() {}
}
