//! Accepts connections, and on a signal lets calls finish and sends their reports.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::graceful::GracefulShutdown;
use tokio::net::TcpListener;

use super::cors::Cors;
use super::log::Line;
use super::readiness::Readiness;
use super::reports::Reports;
use super::request::Rules;
use super::steps::Proxy;
use super::upstream::{MAX_BUFFER, Upstreams};
use crate::client::Client;

/// How long a stopping proxy waits for reports, after its last call has ended.
const TIME_FOR_REPORTS: Duration = Duration::from_secs(30);

/// Serves until `signal` first returns. If it returns again, nothing more is waited for.
pub async fn serve(
    listener: TcpListener,
    keyward: Client,
    upstreams: Upstreams,
    rules: Rules,
    cors: Cors,
    mut signal: impl AsyncFnMut(),
) {
    let proxy = Arc::new(Proxy {
        reports: Reports::new(keyward),
        upstreams,
        rules,
        cors,
        readiness: Readiness::default(),
    });
    let connections = GracefulShutdown::new();
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).max_buf_size(MAX_BUFFER);
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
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
        socket.set_nodelay(true).ok();
        let proxy = proxy.clone();
        let service = service_fn(move |request| {
            let proxy = proxy.clone();
            // hyper keeps space for this future for as long as the connection lasts, and it is large.
            // Boxed, its memory is freed when the answer starts.
            Box::pin(async move { Ok::<_, Infallible>(proxy.handle(request).await) })
        });
        tokio::spawn(connections.watch(http.serve_connection(TokioIo::new(socket), service)));
    }

    drop(listener);
    let finish = async {
        connections.shutdown().await;
        tokio::time::timeout(TIME_FOR_REPORTS, proxy.reports.all_settled()).await.ok();
    };
    tokio::select! {
        () = finish => {}
        () = signal() => {}
    }
}
