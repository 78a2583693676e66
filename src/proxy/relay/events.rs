//! Passes a stream's events on as they arrive, and reads usage from them on the way.
//!
//! A slow client must not make events pile up in memory, so the upstream is read only when the
//! client is ready for more.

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

use crate::proxy::call::Call;
use crate::proxy::usage::Api;
use crate::proxy::usage::count::{Count, Event};
use crate::wire::gate::GateError;

/// An event is held in memory until it is whole. The limit is high because the Responses API
/// repeats the whole output in its last event.
const MAX_EVENT: usize = 32 * 1024 * 1024;
/// The parser drops the upstream's keep-alive comments, so the proxy sends its own.
const KEEP_ALIVE: Duration = Duration::from_secs(15);

pub struct Events {
    source: BoxStream<'static, Result<Sse, sse_stream::Error>>,
    /// Bytes read since the last whole event.
    pending: Arc<AtomicUsize>,
    api: Api,
    hides_usage: bool,
    /// The nearest that any event has come to ending the answer.
    progress: Event,
}

impl Events {
    pub fn new(upstream: Incoming, api: Api, hides_usage: bool) -> Self {
        let pending = Arc::new(AtomicUsize::new(0));
        let counted = pending.clone();
        let bytes = upstream.into_data_stream().map(move |chunk| match chunk {
            Ok(chunk) if counted.fetch_add(chunk.len(), Relaxed) <= MAX_EVENT => Ok(chunk),
            Ok(_) => Err(std::io::Error::other("an event is larger than 32 MiB")),
            Err(error) => Err(std::io::Error::other(error)),
        });
        // Some servers leave out the blank line after their last event, and the parser would then
        // drop that event. So the stream gets one more newline.
        let source =
            SseByteStream::new(bytes.chain(stream::iter([Ok(Bytes::from_static(b"\n"))]))).boxed();
        Self { source, pending, api, hides_usage, progress: Event::Ordinary }
    }

    pub fn into_body(self, call: Call) -> Body {
        Body::from_stream(stream::unfold(Some(Box::new((self, call))), async |state| {
            let mut state = state?;
            let (events, call) = &mut *state;
            match events.next(&mut call.count).await {
                Ok(bytes) => Some((Ok::<_, Infallible>(bytes?), Some(state))),
                Err(cause) => {
                    call.cause = Some(cause);
                    Some((Ok(events.closing_error()), None))
                }
            }
        }))
    }

    /// `None` after a whole answer. An error is the cause of one that was broken off.
    async fn next(&mut self, count: &mut Count) -> Result<Option<Bytes>, String> {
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
            let meaning = self.api.read_event(event.data.as_deref().unwrap_or_default(), count);
            if meaning == Event::End || (meaning == Event::MayEnd && self.progress != Event::End) {
                self.progress = meaning;
            }
            if !(meaning == Event::OnlyUsage && self.hides_usage) {
                return event.encode().map(Some).map_err(|error| error.to_string());
            }
        }
    }

    /// SDKs take a stream that just stops for a success. So one that is broken off gets this last
    /// event, on which they raise an error.
    fn closing_error(&self) -> Bytes {
        let error = GateError::new(
            StatusCode::BAD_GATEWAY,
            "UPSTREAM_FAILED",
            "The model server broke off its answer",
        );
        let name = if self.api == Api::Chat { "" } else { "event: error\n" };
        format!("{name}data: {}\n\n", json!({ "type": "error", "error": error })).into()
    }
}
