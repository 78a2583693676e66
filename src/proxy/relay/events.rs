//! Passes a stream's whole events on byte for byte, and reads them beside that.
//!
//! A busy proxy does little else, so the usual chunk, which holds whole events and nothing to hide,
//! is passed on as the same buffer. Only the start of an event waits here for its end, since an event
//! that is cut off would garble the error that follows it.

use std::io;
use std::ops::ControlFlow;

use axum::body::Bytes;
use axum::http::StatusCode;
use serde_json::json;

use super::framing::{Framing, Piece, fields};
use super::mask::Mask;
use super::reader::Reader;
use crate::proxy::stop::RESTARTING;
use crate::proxy::usage::Api;
use crate::proxy::usage::count::Count;
use crate::proxy::usage::facts::Document;
use crate::proxy::usage::stream::{Progress, Tally};
use crate::wire::gateway::GateError;

/// An event is held in memory until it is whole. The limit is high because the Responses API
/// repeats the whole output in its last event.
const MAX_EVENT: usize = 32 * 1024 * 1024;

pub struct Events {
    api: Api,
    hides_usage: bool,
    mask: Mask,
    framing: Framing,
    /// The start of an event that has not ended.
    held: Vec<u8>,
    last_was_shown: bool,
    /// The Responses API numbers its events from 0, so this is the number of the next.
    events_with_data: u64,
    tally: Tally,
    cause: Option<String>,
}

/// What an event's lines hold.
struct Event {
    data: Document,
    is_done: bool,
    is_error: bool,
}

impl Event {
    fn read(api: Api, bytes: &[u8]) -> Self {
        let mut event = Self { data: Document::new(api), is_done: false, is_error: false };
        for field in fields(bytes) {
            match field {
                (b"data", b"[DONE]") => event.is_done = api == Api::Chat,
                (b"data", data) => event.data.read(data),
                // Older llama.cpp sends its errors in a field of that name.
                (b"event", b"error") | (b"error", _) => event.is_error = true,
                _ => {}
            }
        }
        event
    }
}

impl Events {
    pub fn new(api: Api, answers: u64, hides_usage: bool, mask: Mask) -> Self {
        Self {
            api,
            hides_usage,
            mask,
            framing: Framing::default(),
            held: Vec::new(),
            last_was_shown: true,
            events_with_data: 0,
            tally: Tally::new(api, answers),
            cause: None,
        }
    }

    /// Counts an event, and returns whether the client is to see it.
    fn note(&mut self, mut event: Event) -> bool {
        self.events_with_data += u64::from(event.data.is_whole());
        let facts = event.data.facts();
        self.tally.add(facts);
        if event.is_error {
            self.tally.fail();
        } else if event.is_done {
            self.tally.end();
        }
        let is_only_usage = facts.usages > 0 && facts.choices == 0;
        !(self.hides_usage && is_only_usage) || facts.has_error || event.is_error
    }

    /// SDKs take a stream that just stops for a success. So one that is broken off gets a last
    /// event, on which they raise an error. It is empty if the answer was already over.
    fn break_off(&mut self, cause: String) -> Vec<u8> {
        let message = "The model server broke off its answer";
        self.close_with(cause, GateError::new(StatusCode::BAD_GATEWAY, "UPSTREAM_FAILED", message))
    }

    fn close_with(&mut self, cause: String, error: GateError) -> Vec<u8> {
        if self.tally.progress() == Progress::Ended {
            return Vec::new();
        }
        self.cause = Some(cause);
        let name = if self.api == Api::Chat { "" } else { "event: error\n" };
        let data = match self.api {
            Api::Responses => error.responses_event(self.events_with_data),
            _ => json!({ "type": "error", "error": error }),
        };
        format!("{name}data: {data}\n\n").into()
    }
}

impl Reader for Events {
    fn pass(&mut self, mut chunk: Bytes) -> ControlFlow<Bytes, Bytes> {
        // What the client gets, once that is no longer just the chunk's first `passed` bytes.
        let mut edited: Option<Vec<u8>> = None;
        let mut passed = 0;
        let is_too_large = loop {
            let (before, rest) = chunk.split_at(passed);
            let piece = self.framing.next(rest);
            let length = match piece {
                Some(Piece::EndOfEvent(length)) => length,
                Some(Piece::LateLineFeed) => 1,
                None => rest.len(),
            };
            if self.held.len() + length > MAX_EVENT {
                break true;
            }
            let (mut event, _) = rest.split_at(length);
            let Some(piece) = piece else {
                self.held.extend(event);
                break false;
            };
            let mut joined = std::mem::take(&mut self.held);
            if !joined.is_empty() {
                joined.extend(event);
                event = &joined;
            }
            if let Piece::EndOfEvent(_) = piece {
                self.last_was_shown = self.note(Event::read(self.api, event));
            }
            if edited.is_none() && !(joined.is_empty() && self.last_was_shown) {
                edited = Some(before.to_vec());
            }
            if let Some(edited) = edited.as_mut().filter(|_| self.last_was_shown) {
                edited.extend(event);
            }
            passed += length;
        };
        chunk.truncate(passed);
        let shown = self.mask.whole(edited.map_or(chunk, Bytes::from));
        if is_too_large {
            let error = self.break_off("an event is larger than 32 MiB".to_owned());
            return ControlFlow::Break([&shown[..], &error].concat().into());
        }
        ControlFlow::Continue(shown)
    }

    fn abandon(&mut self, cause: String) -> io::Result<Bytes> {
        let error = GateError::new(StatusCode::SERVICE_UNAVAILABLE, "UNAVAILABLE", RESTARTING);
        Ok(self.close_with(cause, error).into())
    }

    fn end(&mut self, failure: Option<String>) -> io::Result<Bytes> {
        if let Some(cause) = failure {
            return Ok(self.break_off(cause).into());
        }
        // Some servers leave out the empty line after their last event, so that one is whole if its
        // data is.
        let mut last = std::mem::take(&mut self.held);
        let event = Event::read(self.api, &last);
        if !((event.is_done || event.data.is_whole()) && self.note(event)) {
            last.clear();
        }
        if self.tally.progress() == Progress::Answering {
            if !last.is_empty() {
                last.extend(b"\n\n");
            }
            last.extend(self.break_off("the stream ended before its answer did".to_owned()));
        } else {
            self.tally.end();
        }
        Ok(self.mask.whole(last.into()))
    }

    fn outcome(&mut self) -> (Count, Option<String>) {
        (self.tally.count(), self.cause.take())
    }
}
