//! Sends a request once more if the server had closed the connection that was reused for it.
//!
//! reqwest does not say whether a connection was reused. But it opens one in the task that asks for
//! it, and its error names the connection that failed. If that is another one, it came from the pool.

use std::cell::Cell;
use std::error::Error;
use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use axum::http::Extensions;
use hyper_util::client::legacy;
use hyper_util::client::legacy::connect::{Connected, Connection, HttpInfo};
use reqwest::{RequestBuilder, Response};

/// A connection that dies later than this after a request was sent may have died of that request.
pub const RESEND_WITHIN: Duration = Duration::from_secs(1);

tokio::task_local! {
    /// The local address of the connection that was opened for the current request.
    static OPENED: Cell<Option<SocketAddr>>;
}

/// The client of `request` must pass each connection that it opens through this.
pub fn note_opened<C: Connection>(connection: C) -> C {
    OPENED.try_with(|opened| opened.set(local_address(&connection.connected()))).ok();
    connection
}

/// `again` is to be sent on a new connection, since the pool's others may be dead too.
pub async fn send(
    request: RequestBuilder,
    again: impl FnOnce() -> RequestBuilder,
) -> reqwest::Result<Response> {
    let sent = Instant::now();
    let first = async { (request.send().await, OPENED.with(Cell::get)) };
    match OPENED.scope(Cell::new(None), first).await {
        (Err(error), opened)
            if sent.elapsed() <= RESEND_WITHIN
                && dead_connection(&error).is_some_and(|dead| Some(dead) != opened) =>
        {
            again().send().await
        }
        (reply, _) => reply,
    }
}

fn dead_connection(error: &reqwest::Error) -> Option<SocketAddr> {
    let causes = || std::iter::successors(error.source(), |&cause| cause.source());
    let has_died = causes().any(|cause| {
        cause.is::<io::Error>()
            || cause.downcast_ref().is_some_and(hyper::Error::is_incomplete_message)
    });
    let failure = causes().find_map(|cause| cause.downcast_ref::<legacy::Error>())?;
    local_address(failure.connect_info()?).filter(|_| has_died)
}

fn local_address(connection: &Connected) -> Option<SocketAddr> {
    let mut notes = Extensions::new();
    connection.get_extras(&mut notes);
    notes.get().map(HttpInfo::local_addr)
}
