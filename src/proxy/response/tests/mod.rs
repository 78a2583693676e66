//! Replies in the shapes that servers send, through the readers and the bill with no connection.

mod chunking;
mod usage_formats;

use std::ops::ControlFlow;

use axum::body::Bytes;

use super::{Events, Mask, Reader, Unstreamed};
use crate::proxy::metering::bill::Bill;
use crate::proxy::metering::usage::Api;

const KEY: &str = "upstream-secret";

/// Input, cached and output tokens, and whether they are estimated. The prompt's estimate is 10.
type Charge = (u64, u64, u64, bool);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Ending {
    Clean,
    Broken,
    HangUp,
}

#[derive(Clone, Debug)]
struct Reply {
    api: Api,
    is_stream: bool,
    answers: u64,
    hides_usage: bool,
    body: Vec<u8>,
    ending: Ending,
}

impl Reply {
    fn whole(api: Api, body: impl ToString) -> Self {
        let (body, ending) = (body.to_string().into(), Ending::Clean);
        Self { api, is_stream: false, answers: 1, hides_usage: false, body, ending }
    }

    /// Each of the events is one line of data.
    fn stream(api: Api, events: &[&str]) -> Self {
        let body: String = events.iter().map(|data| format!("data: {data}\n\n")).collect();
        Self::raw_stream(api, &body)
    }

    fn raw_stream(api: Api, body: &str) -> Self {
        Self { is_stream: true, ..Self::whole(api, body) }
    }

    fn of(self, answers: u64) -> Self {
        Self { answers, ..self }
    }

    fn ending(self, ending: Ending) -> Self {
        Self { ending, ..self }
    }

    /// What the client gets and is charged, if the reply arrives in chunks of these sizes.
    fn relayed(&self, sizes: impl IntoIterator<Item = usize>) -> (Vec<u8>, Charge) {
        let mask = Mask::new(KEY.as_bytes());
        let mut reader: Box<dyn Reader> = match self.is_stream {
            true => Box::new(Events::new(self.api, self.answers, self.hides_usage, mask)),
            false => Box::new(Unstreamed::new(self.api, false, mask)),
        };
        let (mut rest, mut got) = (Bytes::from(self.body.clone()), Vec::new());
        for size in sizes.into_iter().chain([usize::MAX]) {
            let passed = reader.pass(rest.split_to(size.min(rest.len())));
            got.extend(passed.continue_value().unwrap());
        }
        if self.ending != Ending::HangUp {
            let failure = (self.ending == Ending::Broken).then(String::new);
            got.extend(reader.end(failure).unwrap_or_default());
        }
        let bill = Bill::Answered { prompt_estimate: 10 }.tokens(&reader.outcome().0);
        (got, (bill.input_tokens, bill.cached_tokens, bill.output_tokens, bill.estimated))
    }

    fn got(&self) -> String {
        String::from_utf8(self.relayed([]).0).unwrap()
    }

    fn charge(&self) -> Charge {
        self.relayed([]).1
    }
}

#[test]
fn a_chunk_of_whole_events_passes_as_the_same_buffer() {
    let chunk = Bytes::from(": ping\n\ndata: {\"choices\":[{\"text\":\"a\"}]}\n\n".repeat(3));
    let mut events = Events::new(Api::Chat, 1, true, Mask::new(KEY.as_bytes()));
    let ControlFlow::Continue(passed) = events.pass(chunk.clone()) else { panic!("it gave up") };
    assert_eq!(passed.as_ptr_range(), chunk.as_ptr_range());
}

#[test]
fn an_event_or_a_heartbeat_passes_as_soon_as_it_is_whole() {
    for whole in ["data: {}\r\r", "data: {}\r\n\r", ": ping\n", ":\r\n\r\n", "\n"] {
        let reply = Reply::raw_stream(Api::Chat, &format!("{whole}data: {{}}\n"));
        assert_eq!(reply.ending(Ending::HangUp).got(), whole);
    }
}

#[test]
fn a_last_event_with_no_empty_line_is_whole_if_its_data_is() {
    let last = r#"data: {"choices":[{"finish_reason":"stop"}],"usage":{"prompt_tokens":7}}"#;
    for body in [last.to_owned(), format!("{last}\n"), format!("{last}\n\ndata: [DONE]")] {
        let reply = Reply::raw_stream(Api::Chat, &body);
        assert_eq!((reply.got(), reply.charge()), (body, (7, 0, 0, false)));
    }
    let closing = Reply::raw_stream(Api::Chat, "").got();
    assert!(closing.contains("UPSTREAM_FAILED"));
    assert_eq!(Reply::raw_stream(Api::Chat, "data: {\"cho\n").got(), closing);
    assert_eq!(Reply::raw_stream(Api::Chat, "data: {}").got(), format!("data: {{}}\n\n{closing}"));
}

#[test]
fn a_stream_that_stops_after_one_of_its_answers_is_broken_off() {
    let events = [r#"{"choices":[{"finish_reason":"stop"}]}"#, r#"{"choices":[{"text":"a"}]}"#];
    assert!(Reply::stream(Api::Chat, &events).of(2).got().contains("UPSTREAM_FAILED"));
}

#[test]
fn only_a_usage_chunk_is_hidden() {
    let shown = [r#"{"choices":[],"prompt_filter_results":[]}"#, r#"{"error":"no","usage":{}}"#];
    let all = Reply::stream(Api::Chat, &[shown[0], r#"{"choices":[],"usage":{}}"#, shown[1]]);
    assert_eq!(Reply { hides_usage: true, ..all }.got(), Reply::stream(Api::Chat, &shown).got());
}

#[test]
fn the_key_is_masked_and_what_only_begins_like_it_is_not_lost() {
    let reply = Reply::whole(Api::Chat, format!("up{KEY}{KEY} upstream-"));
    assert_eq!(reply.got(), format!("up{} upstream-", "*".repeat(30)));
    assert_eq!(Mask::new(b"EMPTY").chunk("EMPTY".into()), "EMPTY");
}
