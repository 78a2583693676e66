//! Extracts usage, errors and output size from one JSON document: an unstreamed response, or one
//! event of a stream.
//!
//! A client controls much of a response, such as a tool's input, and could inject a `usage` there.
//! So a member counts only at its exact path. The APIs' paths do not conflict, so one parser
//! handles them all.

use super::ModelApi;
use super::member::MemberName;
use super::object::{ParsedUsage, UsageParser};
use super::observed::{Coverage, ObservedUsage, OutputText};
use super::scanner::{JsonScanner, JsonToken};
use crate::domain::usage::TokenUsage;

/// The event types of the Messages and Responses APIs that affect metering.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum EventKind {
    #[default]
    Other,
    MessageDelta,
    /// The last event of an answer.
    Last,
    /// Its `delta` is base64 audio, not text.
    AudioDelta,
}

#[derive(Default)]
pub struct DocumentSummary {
    pub kind: EventKind,
    pub has_error: bool,
    /// How many complete `usage` members were found at the API's standard path.
    pub usages: u64,
    /// Their counts or, if they have none, those at a vendor's own path.
    pub usage: TokenUsage,
    /// Whether `usage` is the sum of the choices' own counts, and some choices had none.
    omits_choices: bool,
    /// The tokens of compaction, advisors and hosted tools, which `usage` excludes.
    pub auxiliary: TokenUsage,
    /// Whether these counts include all that was counted at the start of the stream.
    pub supersedes_start: bool,
    /// Identifies llama.cpp, whose `usage` always covers one answer.
    pub has_timings: bool,
    pub choices: u64,
    /// The last choice's `index`.
    pub index: u64,
    /// Whether a choice has a `finish_reason`.
    pub ends_choice: bool,
    /// The `index` of each choice that has a `finish_reason`.
    pub finished_choices: Vec<u64>,
    /// Whether a Messages `delta` has a `stop_reason`.
    pub has_stop_reason: bool,
    pub text: OutputText,
    /// The number of top-level objects or arrays. Valid JSON has one.
    pub documents: u64,
}

impl DocumentSummary {
    /// Whether the answer itself was counted. It has no tokens if the call paused after compaction.
    pub fn counts_answer(&self) -> bool {
        !self.usage.is_empty() || self.supersedes_start
    }
}

/// Where a document has a `usage` object.
#[derive(Clone, Copy)]
enum UsageLocation {
    Standard,
    /// One of a list of complete responses.
    Listed,
    Groq,
    /// Moonshot's, in each choice.
    Choice,
    ImageTool,
}

impl UsageLocation {
    /// The location that `path` is in, and the rest of the path.
    fn of(api: ModelApi, path: &[MemberName], is_in_array: bool) -> Option<(Self, &[MemberName])> {
        use {MemberName::*, ModelApi::*};
        Some(match (api, path) {
            (_, [Usage, inner @ ..] | [Message | Response, Usage, inner @ ..]) => {
                (if is_in_array { Self::Listed } else { Self::Standard }, inner)
            }
            (Chat, [XGroq, Usage, inner @ ..]) => (Self::Groq, inner),
            (Chat, [Choices, Item, Usage, inner @ ..]) => (Self::Choice, inner),
            (
                Responses,
                [ToolUsage, ImageGen, inner @ ..] | [Response, ToolUsage, ImageGen, inner @ ..],
            ) => (Self::ImageTool, inner),
            _ => return None,
        })
    }
}

/// The summary so far, and the state of the containers that are still open.
#[derive(Default)]
struct ParserState {
    summary: DocumentSummary,
    usage: UsageParser,
    /// The counts found outside the standard `usage` fields.
    iterations: TokenUsage,
    image_tool: TokenUsage,
    groq: TokenUsage,
    choices: TokenUsage,
    counted_choices: u64,
    is_choice_finished: bool,
    /// The current choice's bytes of text. vLLM repeats `reasoning` as `reasoning_content`.
    text_bytes: u64,
    reasoning: [u64; 2],
}

impl ParserState {
    fn visit(&mut self, api: ModelApi, path: &[MemberName], token: JsonToken) {
        use MemberName::*;
        // When asked for several answers, llama.cpp may return an array of complete responses.
        let (is_in_array, own_path) = match path {
            [Item, rest @ ..] => (true, rest),
            _ => (false, path),
        };
        if let Some((location, inner)) = UsageLocation::of(api, own_path, is_in_array) {
            if let Some(parsed) = self.usage.visit(api, inner, token) {
                self.add_usage(location, parsed);
            }
            return;
        }
        let summary = &mut self.summary;
        match (own_path, token) {
            ([], JsonToken::Open) if !is_in_array => summary.documents += 1,
            ([Timings], JsonToken::Open) => summary.has_timings = true,

            // A success may have an `error` that is null, empty or all zeros.
            ([Error, ..] | [Response, Error, ..], _) => {
                summary.has_error |= token.number() > 0
                    || matches!(
                        token,
                        JsonToken::String { length: 1.., .. } | JsonToken::Literal(b"true")
                    );
            }
            ([Type | Object], JsonToken::String { start, .. }) => {
                summary.has_error |= matches!(start, b"error" | b"response.failed");
                summary.kind = match start {
                    b"message_delta" => EventKind::MessageDelta,
                    b"message_stop"
                    | b"response.completed"
                    | b"response.incomplete"
                    | b"response.failed" => EventKind::Last,
                    b"response.audio.delta" | b"response.output_audio.delta" => {
                        EventKind::AudioDelta
                    }
                    _ => summary.kind,
                };
            }

            ([Choices, Item], JsonToken::Open) => summary.choices += 1,
            ([Choices, Item], JsonToken::Close) => {
                if std::mem::take(&mut self.is_choice_finished) {
                    summary.finished_choices.push(summary.index);
                }
                self.end_piece();
            }
            ([Choices, Item, Index], JsonToken::Literal(_)) => summary.index = token.number(),
            ([Choices, Item, FinishReason], JsonToken::String { start, length: 1.. }) => {
                (summary.ends_choice, self.is_choice_finished) = (true, true);
                summary.has_error |= start == b"error";
            }
            ([Delta, StopReason], JsonToken::String { length: 1.., .. }) => {
                summary.has_stop_reason = true;
            }
            _ => self.visit_text(own_path, token),
        }
    }

    fn add_usage(&mut self, location: UsageLocation, parsed: ParsedUsage) {
        let (summary, usage) = (&mut self.summary, parsed.answer);
        match location {
            UsageLocation::Standard => {
                (summary.usage, summary.usages) = (usage, summary.usages + 1);
                self.iterations = parsed.auxiliary;
                summary.supersedes_start = parsed.supersedes_start;
            }
            UsageLocation::Listed => {
                (summary.usage, summary.usages) = (summary.usage + usage, summary.usages + 1);
                self.iterations = self.iterations + parsed.auxiliary;
            }
            UsageLocation::Groq => self.groq = usage,
            UsageLocation::Choice => {
                self.choices = self.choices + usage;
                self.counted_choices += u64::from(!usage.is_empty());
            }
            UsageLocation::ImageTool => self.image_tool = usage,
        }
    }

    /// A vendor may repeat the standard count at its own path, so only one of them is used.
    fn select_usage(&mut self) {
        let summary = &mut self.summary;
        summary.auxiliary = self.iterations + self.image_tool;
        if summary.usage.is_empty() {
            summary.usage = self.groq;
        }
        if summary.usage.is_empty() && self.counted_choices > 0 {
            summary.usage = self.choices;
            summary.omits_choices = self.counted_choices < summary.choices;
        }
    }

    fn visit_text(&mut self, path: &[MemberName], token: JsonToken) {
        use MemberName::*;
        let [reasoning, reasoning_content] = &mut self.reasoning;
        let (sum, is_json) = match path {
            // Chat and plain completions.
            [Choices, Item, Text] => (&mut self.text_bytes, false),
            [Choices, Item, Delta | Message, part @ ..] => match part {
                [Reasoning] => (reasoning, false),
                [ReasoningContent] => (reasoning_content, false),
                [Content | Refusal] | [Content, .., Text] | [Audio, Transcript] => {
                    (&mut self.text_bytes, false)
                }
                [ToolCalls, Item, Function, Arguments, inner @ ..]
                | [FunctionCall, Arguments, inner @ ..] => {
                    (&mut self.text_bytes, !inner.is_empty())
                }
                _ => return,
            },
            // Messages, streamed and unstreamed.
            [Delta, Text | Thinking | PartialJson | Content]
            | [Content, Item, Text | Thinking | Content] => (&mut self.text_bytes, false),
            [Content, Item, Input, _, ..] => (&mut self.text_bytes, true),
            // Responses, streamed and unstreamed. A stream's other events repeat its deltas.
            [Delta]
            | [Output, Item, Content | Summary, Item, Text | Refusal]
            | [Output, Item, Arguments | Input] => (&mut self.text_bytes, false),
            _ => return,
        };
        // Where the model generated JSON, as for a tool call, names and numbers count as text too.
        *sum += match token {
            JsonToken::String { length, .. } => length,
            JsonToken::Name { length } if is_json => length,
            JsonToken::Literal(word) if is_json => word.len() as u64,
            _ => 0,
        };
    }

    fn end_piece(&mut self) {
        let [reasoning, repeated] = std::mem::take(&mut self.reasoning);
        let bytes = std::mem::take(&mut self.text_bytes) + reasoning.max(repeated);
        if bytes > 0 && self.summary.kind != EventKind::AudioDelta {
            self.summary.text.bytes += bytes;
            self.summary.text.pieces += 1;
        }
    }
}

/// Parses a document of any size incrementally, without buffering it.
pub struct DocumentParser {
    api: ModelApi,
    scanner: JsonScanner<MemberName>,
    state: ParserState,
}

impl DocumentParser {
    pub fn new(api: ModelApi) -> Self {
        Self { api, scanner: JsonScanner::new(), state: ParserState::default() }
    }

    pub fn feed(&mut self, bytes: &[u8]) {
        self.scanner.scan(bytes, &mut |path, token| self.state.visit(self.api, path, token));
    }

    /// Whether there was an object or an array, and it has been closed.
    pub fn is_complete(&self) -> bool {
        self.state.summary.documents > 0 && self.scanner.is_outside_any_container()
    }

    /// Ends the document, even if it is incomplete, and returns its summary.
    pub fn summary(&mut self) -> &DocumentSummary {
        self.scanner.end_value(&mut |path, token| self.state.visit(self.api, path, token));
        self.state.end_piece();
        self.state.select_usage();
        &self.state.summary
    }

    /// Ends the document, and returns its usage as that of an unstreamed response.
    pub fn count(&mut self) -> ObservedUsage {
        let summary = self.summary();
        let usage = summary.usage + summary.auxiliary;
        // Several documents are a stream with the wrong content type, whose last usage may cover
        // any part of the call. llama.cpp reports only the first answer's usage.
        let is_partial = summary.documents > 1
            || (summary.has_timings && summary.choices > summary.usages)
            || summary.omits_choices
            || !summary.counts_answer();
        let coverage = if usage.is_empty() {
            Coverage::Nothing
        } else if is_partial {
            Coverage::SomeAnswers
        } else {
            Coverage::Complete
        };
        ObservedUsage { usage, coverage, text: summary.text, has_error: summary.has_error }
    }
}
