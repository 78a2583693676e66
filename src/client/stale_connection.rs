//! Resends a request once if it failed on a stale pooled connection, one that the server had
//! already closed.
//!
//! reqwest does not report whether a connection was reused. However, it opens a new connection in
//! the requesting task, and its error identifies the connection that failed. If that is not the one
//! that this task opened, it came from the pool.

use std::cell::Cell;
use std::error::Error;
use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use axum::http::Extensions;
use hyper_util::client::legacy;
use hyper_util::client::legacy::connect::{Connected, Connection, HttpInfo};
use reqwest::{RequestBuilder, Response};

/// Only failures within this time of sending are resent. A later one may have been caused by the
/// request itself.
pub const RESEND_WINDOW: Duration = Duration::from_secs(1);

tokio::task_local! {
    /// The local address of the connection that was opened for the current request.
    static NEW_CONNECTION: Cell<Option<SocketAddr>>;
}

/// Connector hook that records a newly opened connection. Any client used with [`send`] must
/// install it.
pub fn record_new_connection<C: Connection>(connection: C) -> C {
    NEW_CONNECTION.try_with(|opened| opened.set(local_address(&connection.connected()))).ok();
    connection
}

/// Sends `request`, and falls back to `resend` if its connection was stale. `resend` must use a new
/// connection, since the rest of the pool may be stale too.
pub async fn send(
    request: RequestBuilder,
    resend: impl FnOnce() -> RequestBuilder,
) -> reqwest::Result<Response> {
    let sent_at = Instant::now();
    let first = async { (request.send().await, NEW_CONNECTION.with(Cell::get)) };
    match NEW_CONNECTION.scope(Cell::new(None), first).await {
        (Err(error), opened)
            if sent_at.elapsed() <= RESEND_WINDOW
                && dead_connection(&error).is_some_and(|dead| Some(dead) != opened) =>
        {
            resend().send().await
        }
        (response, _) => response,
    }
}

fn dead_connection(error: &reqwest::Error) -> Option<SocketAddr> {
    let causes = || std::iter::successors(error.source(), |&cause| cause.source());
    let is_dead = causes().any(|cause| {
        cause.is::<io::Error>()
            || cause.downcast_ref().is_some_and(hyper::Error::is_incomplete_message)
    });
    let client_error = causes().find_map(|cause| cause.downcast_ref::<legacy::Error>())?;
    local_address(client_error.connect_info()?).filter(|_| is_dead)
}

fn local_address(connection: &Connected) -> Option<SocketAddr> {
    let mut extensions = Extensions::new();
    connection.get_extras(&mut extensions);
    extensions.get().map(HttpInfo::local_addr)
}
