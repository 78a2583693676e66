//! Extracts usage, errors and output size from one JSON document: an unstreamed response, or one
//! event of a stream.
//!
//! A client controls much of a response, such as a tool's input, and could inject a `usage` there.
//! So a member counts only at its exact path. The APIs' paths do not conflict, so one parser
//! handles them all.

use strum::EnumString;

use super::ModelApi;
use super::observed::{Coverage, ObservedUsage, OutputText};
use super::scanner::{JsonScanner, JsonToken, PathSegment};
use crate::domain::usage::TokenUsage;

/// The member names that the parser recognises.
#[derive(Clone, Copy, PartialEq, EnumString)]
#[strum(serialize_all = "snake_case")]
enum MemberName {
    #[strum(disabled)]
    Item,
    Other,
    Arguments,
    Audio,
    CacheCreationInputTokens,
    CacheReadInputTokens,
    CachedTokens,
    Choices,
    CompletionTokens,
    Content,
    Delta,
    Error,
    FinishReason,
    Function,
    FunctionCall,
    Index,
    Input,
    InputTokens,
    InputTokensDetails,
    Iterations,
    Message,
    Object,
    Output,
    OutputTokens,
    PartialJson,
    PromptTokens,
    PromptTokensDetails,
    Reasoning,
    ReasoningContent,
    Refusal,
    Response,
    StopReason,
    Summary,
    Text,
    Thinking,
    Timings,
    ToolCalls,
    TotalTokens,
    Transcript,
    Type,
    Usage,
}

impl PathSegment for MemberName {
    const ITEM: Self = Self::Item;

    fn from_name(name: &[u8]) -> Self {
        str::from_utf8(name).ok().and_then(|name| name.parse().ok()).unwrap_or(Self::Other)
    }
}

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
    /// How many complete `usage` members were found at a recognised path. `usage` has their counts.
    pub usages: u64,
    pub usage: TokenUsage,
    /// Whether `usage` included tokens read from or written to the cache.
    pub has_cache: bool,
    /// Tokens that Anthropic spent summarising the prompt, which it omits from `usage`'s own
    /// counts.
    pub compaction: TokenUsage,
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

/// The fields of one `usage`, or of one of its `iterations`.
#[derive(Default)]
struct UsageFields {
    input: u64,
    cached: u64,
    cache_written: u64,
    output: u64,
    total: u64,
    is_compaction: bool,
}

impl UsageFields {
    fn visit(&mut self, api: ModelApi, path: &[MemberName], token: JsonToken) {
        use {MemberName::*, ModelApi::*};
        let field = match (api, path) {
            (Chat | Embeddings, [PromptTokens]) | (Responses | Messages, [InputTokens]) => {
                &mut self.input
            }
            (Chat | Embeddings, [CompletionTokens]) | (Responses | Messages, [OutputTokens]) => {
                &mut self.output
            }
            (Chat | Embeddings, [TotalTokens]) => &mut self.total,
            (Chat | Embeddings, [PromptTokensDetails, CachedTokens])
            | (Responses, [InputTokensDetails, CachedTokens])
            | (Messages, [CacheReadInputTokens]) => &mut self.cached,
            (Messages, [CacheCreationInputTokens]) => &mut self.cache_written,
            (Messages, [Type]) => {
                self.is_compaction =
                    matches!(token, JsonToken::String { start: b"compaction", .. });
                return;
            }
            _ => return,
        };
        *field = number(token);
    }

    fn usage(self, api: ModelApi) -> TokenUsage {
        let Self { mut input, cached, cache_written, output, total, .. } = self;
        // Only the Messages API excludes cache tokens from its input count.
        if api == ModelApi::Messages {
            input = input.saturating_add(cached).saturating_add(cache_written);
        }
        // Some embedding servers give only a total.
        if input == 0 {
            input = total.saturating_sub(output);
        }
        // Some servers count reasoning in `total_tokens` but not in `completion_tokens`. So all of
        // the total that is not input counts as output.
        TokenUsage {
            input,
            cached,
            output: output.max(total.saturating_sub(input)),
            ..TokenUsage::default()
        }
    }
}

/// Anything but a non-negative number gives 0.
fn number(token: JsonToken) -> u64 {
    let JsonToken::Literal(word) = token else { return 0 };
    let number = str::from_utf8(word).ok().and_then(|word| word.parse::<f64>().ok());
    number.filter(|number| number.is_finite()).unwrap_or(0.0) as u64
}

/// The summary so far, and the state of the containers that are still open.
#[derive(Default)]
struct ParserState {
    summary: DocumentSummary,
    fields: UsageFields,
    iteration: UsageFields,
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
        let summary = &mut self.summary;
        match (own_path, token) {
            ([], JsonToken::Open) if !is_in_array => summary.documents += 1,
            ([Usage, inner @ ..] | [Message | Response, Usage, inner @ ..], _) => {
                self.visit_usage(api, inner, token, is_in_array);
            }
            ([Timings], JsonToken::Open) => summary.has_timings = true,

            // A success may have an `error` that is null, empty or all zeros.
            ([Error, ..] | [Response, Error, ..], _) => {
                summary.has_error |= number(token) > 0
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
            ([Choices, Item, Index], JsonToken::Literal(_)) => summary.index = number(token),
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

    fn visit_usage(
        &mut self,
        api: ModelApi,
        path: &[MemberName],
        token: JsonToken,
        is_in_array: bool,
    ) {
        use MemberName::*;
        let summary = &mut self.summary;
        match (path, token) {
            ([], JsonToken::Close) => {
                summary.has_cache = self.fields.cached > 0 || self.fields.cache_written > 0;
                let usage = std::mem::take(&mut self.fields).usage(api);
                summary.usage = if is_in_array { summary.usage + usage } else { usage };
                summary.usages += 1;
            }
            ([Iterations, Item], JsonToken::Close) => {
                let iteration = std::mem::take(&mut self.iteration);
                if iteration.is_compaction {
                    summary.compaction = summary.compaction + iteration.usage(api);
                }
            }
            ([Iterations, Item, inner @ ..], _) => self.iteration.visit(api, inner, token),
            _ => self.fields.visit(api, path, token),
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
        &self.state.summary
    }

    /// Ends the document, and returns its usage as that of an unstreamed response.
    pub fn count(&mut self) -> ObservedUsage {
        let summary = self.summary();
        let usage = summary.usage + summary.compaction;
        let coverage = if usage.is_empty() {
            Coverage::Nothing
        } else if summary.documents > 1 || (summary.has_timings && summary.choices > summary.usages)
        {
            // Several documents are a stream with the wrong content type, whose last usage may
            // cover any part of the call. llama.cpp reports only the first answer's usage.
            Coverage::SomeAnswers
        } else {
            Coverage::Complete
        };
        ObservedUsage { usage, coverage, text: summary.text, has_error: summary.has_error }
    }
}
