//! Runs sample responses through the body filters and the bill, with no network.

mod chunking;
mod usage_formats;
mod vendor_formats;

use std::ops::ControlFlow;

use axum::body::Bytes;

use super::body_filter::BodyFilter;
use super::{Redactor, SseFilter, UnstreamedFilter};
use crate::domain::usage::TokenUsage;
use crate::proxy::metering::bill::BillingState;
use crate::proxy::metering::usage::ModelApi;

const KEY: &str = "upstream-secret";

/// Input, cached and output tokens, and whether they are estimated. The prompt's estimate is 10.
type BilledTokens = (u64, u64, u64, bool);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Ending {
    Clean,
    Broken,
    ClientDisconnect,
}

#[derive(Clone, Debug)]
struct SampleResponse {
    api: ModelApi,
    is_stream: bool,
    answers: u64,
    strips_usage_chunk: bool,
    body: Vec<u8>,
    ending: Ending,
}

impl SampleResponse {
    fn unstreamed(api: ModelApi, body: impl ToString) -> Self {
        let (body, ending) = (body.to_string().into(), Ending::Clean);
        Self { api, is_stream: false, answers: 1, strips_usage_chunk: false, body, ending }
    }

    /// A stream with one `data:` line per event.
    fn stream(api: ModelApi, events: &[&str]) -> Self {
        let body: String = events.iter().map(|data| format!("data: {data}\n\n")).collect();
        Self::raw_stream(api, &body)
    }

    fn raw_stream(api: ModelApi, body: &str) -> Self {
        Self { is_stream: true, ..Self::unstreamed(api, body) }
    }

    fn with_answers(self, answers: u64) -> Self {
        Self { answers, ..self }
    }

    fn ending(self, ending: Ending) -> Self {
        Self { ending, ..self }
    }

    /// The client's output and the charge, when the response arrives in chunks of these sizes.
    fn relayed(&self, sizes: impl IntoIterator<Item = usize>) -> (Vec<u8>, BilledTokens) {
        let (output, bill) = self.relayed_with_usage(sizes);
        (output, (bill.input, bill.cached, bill.output, bill.estimated))
    }

    fn relayed_with_usage(&self, sizes: impl IntoIterator<Item = usize>) -> (Vec<u8>, TokenUsage) {
        let redactor = Redactor::new(KEY.as_bytes());
        let mut filter: Box<dyn BodyFilter> = match self.is_stream {
            true => {
                Box::new(SseFilter::new(self.api, self.answers, self.strips_usage_chunk, redactor))
            }
            false => Box::new(UnstreamedFilter::new(self.api, false, redactor)),
        };
        let (mut rest, mut output) = (Bytes::from(self.body.clone()), Vec::new());
        for size in sizes.into_iter().chain([usize::MAX]) {
            let passed = filter.on_chunk(rest.split_to(size.min(rest.len())));
            output.extend(passed.continue_value().unwrap());
        }
        if self.ending != Ending::ClientDisconnect {
            let failure = (self.ending == Ending::Broken).then(String::new);
            output.extend(filter.on_end(failure).unwrap_or_default());
        }
        let bill = BillingState::Responded { prompt_estimate: 10 }.tokens(&filter.finish().0);
        (output, bill)
    }

    fn output(&self) -> String {
        String::from_utf8(self.relayed([]).0).unwrap()
    }

    fn charge(&self) -> BilledTokens {
        self.relayed([]).1
    }
}

#[test]
fn chunk_of_complete_events_is_forwarded_without_copying() {
    let chunk = Bytes::from(": ping\n\ndata: {\"choices\":[{\"text\":\"a\"}]}\n\n".repeat(3));
    let mut events = SseFilter::new(ModelApi::Chat, 1, true, Redactor::new(KEY.as_bytes()));
    let ControlFlow::Continue(passed) = events.on_chunk(chunk.clone()) else {
        panic!("the filter ended the stream")
    };
    assert_eq!(passed.as_ptr_range(), chunk.as_ptr_range());
}

#[test]
fn event_or_heartbeat_is_forwarded_as_soon_as_it_is_complete() {
    for complete in ["data: {}\r\r", "data: {}\r\n\r", ": ping\n", ":\r\n\r\n", "\n"] {
        let sample = SampleResponse::raw_stream(ModelApi::Chat, &format!("{complete}data: {{}}\n"));
        assert_eq!(sample.ending(Ending::ClientDisconnect).output(), complete);
    }
}

#[test]
fn unterminated_last_event_is_forwarded_if_its_data_is_complete() {
    let last = r#"data: {"choices":[{"finish_reason":"stop"}],"usage":{"prompt_tokens":7}}"#;
    for body in [last.to_owned(), format!("{last}\n"), format!("{last}\n\ndata: [DONE]")] {
        let sample = SampleResponse::raw_stream(ModelApi::Chat, &body);
        assert_eq!((sample.output(), sample.charge()), (body, (7, 0, 0, false)));
    }
    let closing = SampleResponse::raw_stream(ModelApi::Chat, "").output();
    assert!(closing.contains("UPSTREAM_FAILED"));
    assert_eq!(SampleResponse::raw_stream(ModelApi::Chat, "data: {\"cho\n").output(), closing);
    assert_eq!(
        SampleResponse::raw_stream(ModelApi::Chat, "data: {}").output(),
        format!("data: {{}}\n\n{closing}")
    );
}

#[test]
fn stream_that_ends_after_one_of_two_answers_gets_an_error_event() {
    let events = [r#"{"choices":[{"finish_reason":"stop"}]}"#, r#"{"choices":[{"text":"a"}]}"#];
    assert!(
        SampleResponse::stream(ModelApi::Chat, &events)
            .with_answers(2)
            .output()
            .contains("UPSTREAM_FAILED")
    );
}

#[test]
fn only_the_usage_chunk_is_hidden() {
    let shown = [r#"{"choices":[],"prompt_filter_results":[]}"#, r#"{"error":"no","usage":{}}"#];
    let all = SampleResponse::stream(
        ModelApi::Chat,
        &[shown[0], r#"{"choices":[],"usage":{}}"#, shown[1]],
    );
    assert_eq!(
        SampleResponse { strips_usage_chunk: true, ..all }.output(),
        SampleResponse::stream(ModelApi::Chat, &shown).output()
    );
}

#[test]
fn key_is_redacted_and_partial_matches_are_preserved() {
    let sample = SampleResponse::unstreamed(ModelApi::Chat, format!("up{KEY}{KEY} upstream-"));
    assert_eq!(sample.output(), format!("up{} upstream-", "*".repeat(30)));
    assert_eq!(Redactor::new(b"EMPTY").redact_chunk("EMPTY".into()), "EMPTY");
}
