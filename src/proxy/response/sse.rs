//! Relays server-sent events (SSE) byte for byte, and reads their token usage along the way.
//!
//! This is the proxy's hot path, so the common chunk, with complete events and nothing to hide, is
//! forwarded without copying. Only an incomplete event is buffered, because forwarding part of one
//! would corrupt an error event that follows it.

use std::io;
use std::ops::ControlFlow;

use axum::body::Bytes;
use axum::http::StatusCode;
use serde_json::json;

use super::body_filter::BodyFilter;
use super::redactor::Redactor;
use super::sse_framing::{Boundary, SseFraming, fields};
use crate::proxy::error::RESTARTING_MESSAGE;
use crate::proxy::metering::usage::ModelApi;
use crate::proxy::metering::usage::document::DocumentParser;
use crate::proxy::metering::usage::observed::ObservedUsage;
use crate::proxy::metering::usage::stream::{StreamState, StreamUsage};
use crate::wire::gateway::GateError;

/// An event is buffered until it is complete. The limit is high because the Responses API repeats
/// the entire output in its last event.
const MAX_EVENT_BYTES: usize = 32 * 1024 * 1024;

pub struct SseFilter {
    api: ModelApi,
    strips_usage_chunk: bool,
    redactor: Redactor,
    framing: SseFraming,
    /// The start of an incomplete event.
    pending: Vec<u8>,
    last_was_forwarded: bool,
    /// The next `sequence_number`, since the Responses API numbers its events from 0.
    events_with_data: u64,
    usage: StreamUsage,
    cause: Option<String>,
}

/// The parsed fields of one event.
struct SseEvent {
    data: DocumentParser,
    is_done: bool,
    is_error: bool,
}

impl SseEvent {
    fn parse(api: ModelApi, bytes: &[u8]) -> Self {
        let mut event = Self { data: DocumentParser::new(api), is_done: false, is_error: false };
        for field in fields(bytes) {
            match field {
                (b"data", b"[DONE]") => event.is_done = api == ModelApi::Chat,
                (b"data", data) => event.data.feed(data),
                // Older llama.cpp sends its errors in a field of that name.
                (b"event", b"error") | (b"error", _) => event.is_error = true,
                _ => {}
            }
        }
        event
    }
}

impl SseFilter {
    pub fn new(api: ModelApi, answers: u64, strips_usage_chunk: bool, redactor: Redactor) -> Self {
        Self {
            api,
            strips_usage_chunk,
            redactor,
            framing: SseFraming::default(),
            pending: Vec::new(),
            last_was_forwarded: true,
            events_with_data: 0,
            usage: StreamUsage::new(api, answers),
            cause: None,
        }
    }

    /// Records an event's usage, and returns whether to forward the event.
    fn record(&mut self, mut event: SseEvent) -> bool {
        self.events_with_data += u64::from(event.data.is_complete());
        let summary = event.data.summary();
        self.usage.add(summary);
        if event.is_error {
            self.usage.fail();
        } else if event.is_done {
            self.usage.end();
        }
        let is_only_usage = summary.usages > 0 && summary.choices == 0;
        !(self.strips_usage_chunk && is_only_usage) || summary.has_error || event.is_error
    }

    /// Returns a final error event, because SDKs treat a stream that simply stops as a success.
    /// Returns nothing if the answer had already ended.
    fn fail_stream(&mut self, cause: String) -> Vec<u8> {
        let message = "The model server's response was interrupted";
        self.close_with(cause, GateError::new(StatusCode::BAD_GATEWAY, "UPSTREAM_FAILED", message))
    }

    fn close_with(&mut self, cause: String, error: GateError) -> Vec<u8> {
        if self.usage.progress() == StreamState::Ended {
            return Vec::new();
        }
        self.cause = Some(cause);
        let name = if self.api == ModelApi::Chat { "" } else { "event: error\n" };
        let data = match self.api {
            ModelApi::Responses => error.responses_event(self.events_with_data),
            _ => json!({ "type": "error", "error": error }),
        };
        format!("{name}data: {data}\n\n").into()
    }
}

impl BodyFilter for SseFilter {
    fn on_chunk(&mut self, mut chunk: Bytes) -> ControlFlow<Bytes, Bytes> {
        // The output, once it differs from the chunk's first `passed` bytes.
        let mut edited: Option<Vec<u8>> = None;
        let mut passed = 0;
        let is_too_large = loop {
            let (before, rest) = chunk.split_at(passed);
            let boundary = self.framing.next(rest);
            let length = match boundary {
                Some(Boundary::EndOfEvent(length)) => length,
                Some(Boundary::LateLineFeed) => 1,
                None => rest.len(),
            };
            if self.pending.len() + length > MAX_EVENT_BYTES {
                break true;
            }
            let (mut event, _) = rest.split_at(length);
            let Some(boundary) = boundary else {
                self.pending.extend(event);
                break false;
            };
            let mut joined = std::mem::take(&mut self.pending);
            if !joined.is_empty() {
                joined.extend(event);
                event = &joined;
            }
            if let Boundary::EndOfEvent(_) = boundary {
                self.last_was_forwarded = self.record(SseEvent::parse(self.api, event));
            }
            if edited.is_none() && !(joined.is_empty() && self.last_was_forwarded) {
                edited = Some(before.to_vec());
            }
            if let Some(edited) = edited.as_mut().filter(|_| self.last_was_forwarded) {
                edited.extend(event);
            }
            passed += length;
        };
        chunk.truncate(passed);
        let forwarded = self.redactor.redact(edited.map_or(chunk, Bytes::from));
        if is_too_large {
            let error = self.fail_stream("an event is larger than 32 MiB".to_owned());
            return ControlFlow::Break([&forwarded[..], &error].concat().into());
        }
        ControlFlow::Continue(forwarded)
    }

    fn on_shutdown(&mut self, cause: String) -> io::Result<Bytes> {
        let error =
            GateError::new(StatusCode::SERVICE_UNAVAILABLE, "UNAVAILABLE", RESTARTING_MESSAGE);
        Ok(self.close_with(cause, error).into())
    }

    fn on_end(&mut self, failure: Option<String>) -> io::Result<Bytes> {
        if let Some(cause) = failure {
            return Ok(self.fail_stream(cause).into());
        }
        // Some servers omit the blank line after their last event, so it counts as complete if its
        // data is.
        let mut last = std::mem::take(&mut self.pending);
        let event = SseEvent::parse(self.api, &last);
        if !((event.is_done || event.data.is_complete()) && self.record(event)) {
            last.clear();
        }
        if self.usage.progress() == StreamState::InProgress {
            if !last.is_empty() {
                last.extend(b"\n\n");
            }
            last.extend(
                self.fail_stream("the stream ended before the answer was complete".to_owned()),
            );
        } else {
            self.usage.end();
        }
        Ok(self.redactor.redact(last.into()))
    }

    fn is_answer_complete(&self) -> bool {
        // A server may ignore `n`, and end the stream with fewer answers than were requested.
        self.usage.is_finished() || self.usage.progress() == StreamState::Ended
    }

    fn awaits_usage(&self) -> bool {
        self.usage.awaits_usage()
    }

    fn usage(&mut self) -> ObservedUsage {
        self.usage.count()
    }

    fn finish(&mut self) -> (ObservedUsage, Option<String>) {
        (self.usage(), self.cause.take())
    }
}
