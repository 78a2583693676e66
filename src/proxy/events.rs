//! Passes a stream's events on as they arrive, and reads usage from them on the way.
//!
//! It reads from the upstream only when the client is ready for more.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::http::StatusCode;
use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use serde_json::json;
use sse_stream::{Sse, SseByteStream};

use super::call::Tab;
use super::usage::Api;
use super::usage::count::Event;
use crate::wire::gate::GateError;

/// Responses repeats the whole output in its last event.
const MAX_EVENT: usize = 32 * 1024 * 1024;
/// The parser drops the upstream's keep-alive comments, so the proxy sends its own.
const KEEP_ALIVE: Duration = Duration::from_secs(15);

struct Events {
    source: BoxStream<'static, Result<Sse, sse_stream::Error>>,
    /// Bytes read since the last whole event.
    pending: Arc<AtomicUsize>,
    api: Api,
    hides_usage: bool,
    progress: Event,
    tab: Tab,
}

pub fn relay(upstream: Incoming, api: Api, hides_usage: bool, tab: Tab) -> Body {
    let pending = Arc::new(AtomicUsize::new(0));
    let counted = pending.clone();
    let bytes = upstream.into_data_stream().map(move |chunk| match chunk {
        Ok(chunk) if counted.fetch_add(chunk.len(), Relaxed) <= MAX_EVENT => Ok(chunk),
        Ok(_) => Err(std::io::Error::other("an event is larger than 32 MiB")),
        Err(error) => Err(std::io::Error::other(error)),
    });
    // Some servers leave out the blank line after their last event.
    let source =
        SseByteStream::new(bytes.chain(stream::iter([Ok(Bytes::from_static(b"\n"))]))).boxed();
    let events = Events { source, pending, api, hides_usage, progress: Event::Ordinary, tab };
    Body::from_stream(stream::unfold(Some(Box::new(events)), async |events| {
        let mut events = events?;
        match events.next().await {
            Ok(bytes) => Some((Ok::<_, Infallible>(bytes?), Some(events))),
            Err(cause) => Some((Ok(events.break_off(cause)), None)),
        }
    }))
}

impl Events {
    /// `None` after a whole answer.
    async fn next(&mut self) -> Result<Option<Bytes>, String> {
        loop {
            let Ok(next) = tokio::time::timeout(KEEP_ALIVE, self.source.next()).await else {
                return Ok(Some(Bytes::from_static(b": waiting\n\n")));
            };
            let event = match (next, self.progress) {
                (Some(Ok(event)), _) => event,
                (_, Event::End) | (None, Event::MayEnd) => return Ok(None),
                (Some(Err(error)), _) => return Err(error.to_string()),
                (None, _) => return Err("the stream ended before its answer did".to_owned()),
            };
            self.pending.store(0, Relaxed);
            let meaning =
                self.api.read_event(event.data.as_deref().unwrap_or_default(), &mut self.tab.count);
            if meaning == Event::End || (meaning == Event::MayEnd && self.progress != Event::End) {
                self.progress = meaning;
            }
            if !(meaning == Event::OnlyUsage && self.hides_usage) {
                return event.encode().map(Some).map_err(|error| error.to_string());
            }
        }
    }

    /// SDKs take a stream that just stops for a success. Each raises on this event.
    fn break_off(&mut self, cause: String) -> Bytes {
        self.tab.cause = Some(cause);
        let error = GateError::new(
            StatusCode::BAD_GATEWAY,
            "UPSTREAM_FAILED",
            "The model server broke off its answer",
        );
        let name = if self.api == Api::Chat { "" } else { "event: error\n" };
        format!("{name}data: {}\n\n", json!({ "type": "error", "error": error })).into()
    }
}
