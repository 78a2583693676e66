//! Accumulates token usage over a stream's events.
//!
//! Servers report usage in these ways, and nothing in an event identifies which:
//!
//! | Server | Sends | The call's count is |
//! | --- | --- | --- |
//! | OpenAI, vLLM, SGLang, Ollama | one total at the end | that total |
//! | llama.cpp | one count for each answer, beside `timings` | their sum |
//! | TGI, Moonshot | one count on each choice's last chunk | their sum |
//! | some others | a running total on every chunk | the last |
//! | any, on Messages | one count at the start and one at the end | the last that has each number |

use std::collections::BTreeMap;

use super::ModelApi;
use super::answers::AnswerTracker;
use super::document::{DocumentSummary, EventKind};
use super::observed::{Coverage, ObservedUsage, OutputText};
use crate::domain::usage::TokenUsage;

#[derive(Clone, Copy, PartialEq)]
pub enum StreamState {
    InProgress,
    /// The answer is complete if the stream now ends cleanly.
    MayEnd,
    /// The server has signalled the end of the answer, or an error.
    Ended,
}

/// The counts so far, in the form that this server reports them.
enum UsageCounts {
    Total(TokenUsage),
    Running(TokenUsage),
    EachAnswer {
        sum: TokenUsage,
        answers: u64,
    },
    /// By index, since some servers send a choice's last chunk twice.
    EachChoice(BTreeMap<u64, TokenUsage>),
}

pub struct StreamUsage {
    api: ModelApi,
    /// How many answers the call asked for. A server may give fewer.
    answers: u64,
    tracker: AnswerTracker,
    counts: UsageCounts,
    auxiliary: TokenUsage,
    /// Whether the counts are known to be the last, even if the stream now breaks.
    is_final: bool,
    /// Whether there has been no output since the last count.
    is_up_to_date: bool,
    text: OutputText,
    has_error: bool,
    progress: StreamState,
    /// Whether the stream itself has ended or failed, rather than one of its answers.
    is_closed: bool,
}

impl StreamUsage {
    pub fn new(api: ModelApi, answers: u64) -> Self {
        Self {
            api,
            answers,
            tracker: AnswerTracker::new(api, answers),
            counts: UsageCounts::Total(TokenUsage::default()),
            auxiliary: TokenUsage::default(),
            is_final: false,
            is_up_to_date: false,
            text: OutputText::default(),
            has_error: false,
            progress: StreamState::InProgress,
            is_closed: false,
        }
    }

    pub fn progress(&self) -> StreamState {
        self.progress
    }

    /// Whether every answer that the call asked for has finished, or the stream has signalled its
    /// end.
    pub fn is_finished(&self) -> bool {
        self.tracker.are_all_finished() || (self.is_closed && self.progress == StreamState::Ended)
    }

    /// Whether the model has finished, but the rest of the stream may still complete the count.
    pub fn awaits_usage(&self) -> bool {
        self.is_finished() && self.progress != StreamState::Ended && !self.count().is_complete()
    }

    pub fn add(&mut self, event: &DocumentSummary) {
        self.tracker.add(event);
        if event.text.pieces > 0 {
            self.text.bytes += event.text.bytes;
            self.text.pieces += event.text.pieces;
            // One of several answers may have ended, but another continues.
            (self.is_final, self.is_up_to_date) = (false, false);
            self.progress = StreamState::InProgress;
        }
        if !event.auxiliary.is_empty() {
            self.auxiliary = event.auxiliary;
        }
        if event.counts_answer() {
            self.is_up_to_date = true;
            match self.api {
                ModelApi::Messages => self.add_messages_usage(event),
                ModelApi::Chat | ModelApi::Embeddings => self.add_usage(event, event.choices == 0),
                ModelApi::Responses => self.add_usage(event, event.kind == EventKind::Last),
            }
        }
        if event.has_error {
            self.fail();
        } else if event.kind == EventKind::Last && self.api != ModelApi::Chat {
            self.progress = StreamState::Ended;
        } else if event.ends_choice
            && self.api == ModelApi::Chat
            && self.progress != StreamState::Ended
        {
            self.progress = StreamState::MayEnd;
        }
    }

    pub fn fail(&mut self) {
        (self.has_error, self.is_closed, self.progress) = (true, true, StreamState::Ended);
    }

    /// Records a clean end of the stream, after which no more usage can arrive.
    pub fn end(&mut self) {
        self.is_final |= self.is_up_to_date && !self.has_error && self.api != ModelApi::Messages;
        (self.is_closed, self.progress) = (true, StreamState::Ended);
    }

    /// vLLM reports the entire prompt as `input_tokens` at the start, and splits it into uncached
    /// and cached at the end. So the input counts are replaced together, never mixed. Other servers
    /// repeat only some parts of the input at the end, which must not discard the others.
    fn add_messages_usage(&mut self, event: &DocumentSummary) {
        let earlier = if event.supersedes_start { TokenUsage::default() } else { self.usage() };
        let later = event.usage;
        let cache_parts =
            [(earlier.cached, later.cached), (earlier.cache_write, later.cache_write)];
        let omits_cache = cache_parts.iter().any(|&(before, after)| before > 0 && after == 0)
            && later.input <= earlier.input;
        let prompt = if later.input > 0 && !omits_cache { later } else { earlier };
        let output = if later.output > 0 { later.output } else { earlier.output };
        self.counts = UsageCounts::Total(TokenUsage { output, ..prompt });
        self.is_final = event.kind == EventKind::MessageDelta;
    }

    /// `is_summary` means that the event is not part of an answer still being generated.
    fn add_usage(&mut self, event: &DocumentSummary, is_summary: bool) {
        let usage = event.usage;
        let earlier = std::mem::replace(&mut self.counts, UsageCounts::Total(usage));
        self.counts = match earlier {
            UsageCounts::Running(_) => UsageCounts::Running(usage),
            _ if !is_summary && !event.ends_choice => UsageCounts::Running(usage),
            UsageCounts::EachAnswer { sum, answers } if event.has_timings => {
                UsageCounts::EachAnswer { sum: sum + usage, answers: answers + 1 }
            }
            _ if event.has_timings => UsageCounts::EachAnswer { sum: usage, answers: 1 },
            _ if is_summary => UsageCounts::Total(usage),
            UsageCounts::EachChoice(mut choices) => {
                choices.insert(event.index, usage);
                UsageCounts::EachChoice(choices)
            }
            _ => UsageCounts::EachChoice([(event.index, usage)].into()),
        };
        self.is_final = match &self.counts {
            UsageCounts::Total(_) => true,
            // vLLM's running counts are each for one choice, until its total.
            UsageCounts::Running(_) => is_summary || (event.ends_choice && self.answers == 1),
            UsageCounts::EachAnswer { answers, .. } => *answers >= self.answers,
            UsageCounts::EachChoice(choices) => choices.len() as u64 >= self.answers,
        };
    }

    fn usage(&self) -> TokenUsage {
        match &self.counts {
            UsageCounts::Total(usage) | UsageCounts::Running(usage) => *usage,
            UsageCounts::EachAnswer { sum, .. } => *sum,
            UsageCounts::EachChoice(choices) => {
                choices.values().fold(TokenUsage::default(), |a, b| a + *b)
            }
        }
    }

    pub fn count(&self) -> ObservedUsage {
        let usage = self.usage() + self.auxiliary;
        let coverage = if usage.is_empty() {
            Coverage::Nothing
        } else if self.is_final {
            Coverage::Complete
        } else if self.answers > 1 && self.api != ModelApi::Messages {
            Coverage::SomeAnswers
        } else {
            Coverage::Start
        };
        ObservedUsage { usage, coverage, text: self.text, has_error: self.has_error }
    }
}

#[cfg(test)]
mod tests {
    use super::ModelApi::{Chat, Messages, Responses};
    use super::*;
    use crate::proxy::metering::usage::document::DocumentParser;

    const DONE: &str = "[DONE]";
    const TEXT: &str = r#"{"choices":[{"index":0,"delta":{"content":"a"},"finish_reason":null}]}"#;
    const FINISH_0: &str = r#"{"choices":[{"index":0,"finish_reason":"stop"}]}"#;
    const FINISH_1: &str = r#"{"choices":[{"finish_reason":"stop","index":1}]}"#;
    const USAGE: &str = r#"{"choices":[],"usage":{"prompt_tokens":15,"completion_tokens":3}}"#;

    /// The stream's state after each event.
    fn states(api: ModelApi, answers: u64, events: &[&str]) -> String {
        let mut stream = StreamUsage::new(api, answers);
        assert!(!stream.is_finished() && !stream.awaits_usage());
        let states = events.iter().map(|&event| {
            let mut parser = DocumentParser::new(api);
            parser.feed(event.as_bytes());
            stream.add(parser.summary());
            if event == DONE {
                stream.end();
            }
            match (stream.is_finished(), stream.awaits_usage()) {
                (false, false) => "open",
                (true, true) => "awaits",
                (true, false) => "done",
                (false, true) => "invalid",
            }
        });
        states.collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn chat_awaits_usage_from_its_finish_reason_until_its_count_or_its_end() {
        assert_eq!(states(Chat, 1, &[TEXT, FINISH_0, USAGE, DONE]), "open awaits done done");
        assert_eq!(states(Chat, 1, &[TEXT, FINISH_0, "{}", DONE]), "open awaits awaits done");
        assert_eq!(states(Chat, 1, &[FINISH_0, r#"{"error":"no"}"#]), "awaits done");
    }

    #[test]
    fn count_beside_the_finish_reason_is_enough_unless_it_omits_the_output() {
        let last = |output: u64| {
            let usage = format!(r#"{{"prompt_tokens":15,"completion_tokens":{output}}}"#);
            format!(r#"{{"choices":[{{"finish_reason":"stop"}}],"usage":{usage}}}"#)
        };
        assert_eq!(states(Chat, 1, &[TEXT, &last(3)]), "open done");
        assert_eq!(states(Chat, 1, &[TEXT, &last(0), USAGE]), "open awaits done");
    }

    #[test]
    fn a_messages_delta_that_repeats_only_some_input_parts_keeps_the_others() {
        let (read, written) =
            (r#""cache_read_input_tokens":300,"#, r#""cache_creation_input_tokens":200,"#);
        let start = format!(
            r#"{{"type":"message_start","message":{{"usage":{{{read}{written}"input_tokens":10}}}}}}"#
        );
        for repeated in ["", read, written] {
            let delta = format!(
                r#"{{"type":"message_delta","usage":{{{repeated}"input_tokens":10,"output_tokens":9}}}}"#
            );
            let mut stream = StreamUsage::new(Messages, 1);
            for event in [&start, &delta] {
                let mut parser = DocumentParser::new(Messages);
                parser.feed(event.as_bytes());
                stream.add(parser.summary());
            }
            let TokenUsage { input, cached, cache_write, output, .. } = stream.count().usage;
            assert_eq!([input, cached, cache_write, output], [510, 300, 200, 9], "{repeated}");
        }
    }

    #[test]
    fn every_choice_must_finish_and_a_repeated_chunk_counts_once() {
        assert_eq!(states(Chat, 2, &[FINISH_1, FINISH_1, FINISH_0]), "open open awaits");
        let two = |second: &str| {
            let first = r#"{"index":0,"finish_reason":"stop"}"#;
            format!(r#"{{"choices":[{first},{{"index":1,"finish_reason":{second}}}]}}"#)
        };
        assert_eq!(states(Chat, 2, &[&two(r#""stop""#)]), "awaits");
        assert_eq!(states(Chat, 2, &[&two("null"), FINISH_0, FINISH_1]), "open open awaits");
    }

    #[test]
    fn answers_with_their_own_usage_may_share_an_index() {
        let timed = r#"{"usage":{"prompt_tokens":15,"completion_tokens":3},"timings":{}}"#;
        let events = [FINISH_0, timed, TEXT, FINISH_0, timed];
        assert_eq!(states(Chat, 2, &events), "open open open awaits done");
    }

    #[test]
    fn output_after_the_last_expected_answer_reopens_the_stream() {
        assert_eq!(states(Chat, 1, &[FINISH_0, TEXT, FINISH_1]), "awaits open awaits");
    }

    #[test]
    fn end_or_error_finishes_a_stream_with_answers_missing() {
        assert_eq!(states(Chat, 2, &[FINISH_0, DONE]), "open done");
        assert_eq!(states(Chat, 2, &[TEXT, r#"{"error":"no"}"#]), "open done");
    }

    #[test]
    fn messages_finishes_at_its_stop_reason() {
        let start = r#"{"type":"message_start","message":{"usage":{"input_tokens":15}}}"#;
        let open = r#"{"type":"message_delta","delta":{"stop_reason":null}}"#;
        let stopped = r#"{"type":"message_delta","delta":{"stop_reason":"end_turn"}}"#;
        let counted = r#"{"type":"message_delta","usage":{"output_tokens":3}}"#;
        let stop = r#"{"type":"message_stop"}"#;
        assert_eq!(states(Messages, 1, &[start, open, stopped, counted]), "open open awaits done");
        assert_eq!(states(Messages, 2, &[start, stopped, stop]), "open awaits done");
        assert_eq!(states(Messages, 1, &[start, stop]), "open done");
    }

    #[test]
    fn responses_finishes_at_the_last_event_of_its_last_answer() {
        let text = r#"{"type":"response.output_text.delta","delta":"a"}"#;
        let completed = r#"{"type":"response.completed","response":{}}"#;
        assert_eq!(states(Responses, 1, &[text, completed]), "open done");
        assert_eq!(states(Responses, 2, &[completed, text, completed]), "open open done");
    }
}
