//! What one JSON document says about a call: a whole reply, or one event of a stream.
//!
//! A client steers much of a reply, such as a tool's input, and could put a `usage` there. So a
//! member counts only at its exact path. The APIs' paths do not clash, so one reader knows them all.

use strum::EnumString;

use super::Api;
use super::observed::{self, Count, Covers};
use super::scanner::{Scanner, Step, Token};

/// The member names that matter.
#[derive(Clone, Copy, PartialEq, EnumString)]
#[strum(serialize_all = "snake_case")]
enum Name {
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

impl Step for Name {
    const ITEM: Self = Self::Item;

    fn named(name: &[u8]) -> Self {
        str::from_utf8(name).ok().and_then(|name| name.parse().ok()).unwrap_or(Self::Other)
    }
}

/// The event types of Messages and Responses that matter.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Kind {
    #[default]
    Other,
    MessageDelta,
    /// The last event of an answer.
    Last,
    /// Its `delta` is sound in base64, and not text.
    AudioDelta,
}

#[derive(Default)]
pub struct Facts {
    pub kind: Kind,
    pub has_error: bool,
    /// How many whole `usage` members of its own the document had, and what they came to.
    pub usages: u64,
    pub usage: observed::Usage,
    /// Whether that had tokens which were read from or written to the cache.
    pub has_cache: bool,
    /// What Anthropic spent on summarising the prompt, which it leaves out of `usage`'s own numbers.
    pub compaction: observed::Usage,
    /// Marks llama.cpp, whose `usage` is always that of one answer.
    pub has_timings: bool,
    pub choices: u64,
    /// The last choice's `index`.
    pub index: u64,
    /// Whether a choice has a `finish_reason`.
    pub ends_choice: bool,
    pub text: observed::Text,
    /// How many objects or arrays stood at the top. JSON has one.
    pub documents: u64,
}

/// The numbers of one `usage`, or of one of its `iterations`.
#[derive(Default)]
struct Numbers {
    input: u64,
    cached: u64,
    cache_written: u64,
    output: u64,
    total: u64,
    is_compaction: bool,
}

impl Numbers {
    fn note(&mut self, api: Api, path: &[Name], token: Token) {
        use {Api::*, Name::*};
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
                self.is_compaction = matches!(token, Token::String { start: b"compaction", .. });
                return;
            }
            _ => return,
        };
        *field = number(token);
    }

    fn usage(self, api: Api) -> observed::Usage {
        let Self { mut input, cached, cache_written, output, total, .. } = self;
        // Only Messages leaves the cache out of its input.
        if api == Api::Messages {
            input = input.saturating_add(cached).saturating_add(cache_written);
        }
        // Some embedding servers give only a total.
        if input == 0 {
            input = total.saturating_sub(output);
        }
        // Some servers count reasoning in `total_tokens` but not in `completion_tokens`. So all of
        // the total that is not input counts as output.
        observed::Usage { input, cached, output: output.max(total.saturating_sub(input)) }
    }
}

/// Anything that is not a number of at least 0 is 0.
fn number(token: Token) -> u64 {
    let Token::Literal(word) = token else { return 0 };
    let number = str::from_utf8(word).ok().and_then(|word| word.parse::<f64>().ok());
    number.filter(|number| number.is_finite()).unwrap_or(0.0) as u64
}

/// The facts so far, and the parts of the document that are still open.
#[derive(Default)]
struct Notes {
    facts: Facts,
    numbers: Numbers,
    iteration: Numbers,
    /// The current choice's bytes of text. vLLM repeats `reasoning` as `reasoning_content`.
    written: u64,
    reasoning: [u64; 2],
}

impl Notes {
    fn note(&mut self, api: Api, path: &[Name], token: Token) {
        use Name::*;
        // llama.cpp answers some calls for several answers with an array of whole replies.
        let (is_listed, own_path) = match path {
            [Item, rest @ ..] => (true, rest),
            _ => (false, path),
        };
        let facts = &mut self.facts;
        match (own_path, token) {
            ([], Token::Open) if !is_listed => facts.documents += 1,
            ([Usage, inner @ ..] | [Message | Response, Usage, inner @ ..], _) => {
                self.note_usage(api, inner, token, is_listed);
            }
            ([Timings], Token::Open) => facts.has_timings = true,

            // A success may have an `error` that is null, empty or all zeros.
            ([Error, ..] | [Response, Error, ..], _) => {
                facts.has_error |= number(token) > 0
                    || matches!(token, Token::String { length: 1.., .. } | Token::Literal(b"true"));
            }
            ([Type | Object], Token::String { start, .. }) => {
                facts.has_error |= matches!(start, b"error" | b"response.failed");
                facts.kind = match start {
                    b"message_delta" => Kind::MessageDelta,
                    b"message_stop"
                    | b"response.completed"
                    | b"response.incomplete"
                    | b"response.failed" => Kind::Last,
                    b"response.audio.delta" | b"response.output_audio.delta" => Kind::AudioDelta,
                    _ => facts.kind,
                };
            }

            ([Choices, Item], Token::Open) => facts.choices += 1,
            ([Choices, Item], Token::Close) => self.end_piece(),
            ([Choices, Item, Index], Token::Literal(_)) => facts.index = number(token),
            ([Choices, Item, FinishReason], Token::String { start, length: 1.. }) => {
                facts.ends_choice = true;
                facts.has_error |= start == b"error";
            }
            _ => self.note_text(own_path, token),
        }
    }

    fn note_usage(&mut self, api: Api, path: &[Name], token: Token, is_listed: bool) {
        use Name::*;
        let facts = &mut self.facts;
        match (path, token) {
            ([], Token::Close) => {
                facts.has_cache = self.numbers.cached > 0 || self.numbers.cache_written > 0;
                let usage = std::mem::take(&mut self.numbers).usage(api);
                facts.usage = if is_listed { facts.usage + usage } else { usage };
                facts.usages += 1;
            }
            ([Iterations, Item], Token::Close) => {
                let iteration = std::mem::take(&mut self.iteration);
                if iteration.is_compaction {
                    facts.compaction = facts.compaction + iteration.usage(api);
                }
            }
            ([Iterations, Item, inner @ ..], _) => self.iteration.note(api, inner, token),
            _ => self.numbers.note(api, path, token),
        }
    }

    fn note_text(&mut self, path: &[Name], token: Token) {
        use Name::*;
        let [reasoning, reasoning_content] = &mut self.reasoning;
        let (sum, is_json) = match path {
            // Chat and plain completions.
            [Choices, Item, Text] => (&mut self.written, false),
            [Choices, Item, Delta | Message, part @ ..] => match part {
                [Reasoning] => (reasoning, false),
                [ReasoningContent] => (reasoning_content, false),
                [Content | Refusal] | [Content, .., Text] | [Audio, Transcript] => {
                    (&mut self.written, false)
                }
                [ToolCalls, Item, Function, Arguments, inner @ ..]
                | [FunctionCall, Arguments, inner @ ..] => (&mut self.written, !inner.is_empty()),
                _ => return,
            },
            // Messages, streamed and whole.
            [Delta, Text | Thinking | PartialJson | Content]
            | [Content, Item, Text | Thinking | Content] => (&mut self.written, false),
            [Content, Item, Input, _, ..] => (&mut self.written, true),
            // Responses, streamed and whole. A stream's other events repeat its deltas.
            [Delta]
            | [Output, Item, Content | Summary, Item, Text | Refusal]
            | [Output, Item, Arguments | Input] => (&mut self.written, false),
            _ => return,
        };
        // Where the model wrote JSON, as for a tool, its names and numbers are text too.
        *sum += match token {
            Token::String { length, .. } => length,
            Token::Name { length } if is_json => length,
            Token::Literal(word) if is_json => word.len() as u64,
            _ => 0,
        };
    }

    fn end_piece(&mut self) {
        let [reasoning, repeated] = std::mem::take(&mut self.reasoning);
        let bytes = std::mem::take(&mut self.written) + reasoning.max(repeated);
        if bytes > 0 && self.facts.kind != Kind::AudioDelta {
            self.facts.text.bytes += bytes;
            self.facts.text.pieces += 1;
        }
    }
}

/// Reads a document of any size, in pieces of any size.
pub struct Document {
    api: Api,
    scanner: Scanner<Name>,
    notes: Notes,
}

impl Document {
    pub fn new(api: Api) -> Self {
        Self { api, scanner: Scanner::new(), notes: Notes::default() }
    }

    pub fn read(&mut self, bytes: &[u8]) {
        self.scanner.scan(bytes, &mut |path, token| self.notes.note(self.api, path, token));
    }

    /// Whether there was an object or an array, and it has been closed.
    pub fn is_whole(&self) -> bool {
        self.notes.facts.documents > 0 && self.scanner.is_outside_any_container()
    }

    /// Ends the document, whether or not it is whole.
    pub fn facts(&mut self) -> &Facts {
        self.scanner.end_value(&mut |path, token| self.notes.note(self.api, path, token));
        self.notes.end_piece();
        &self.notes.facts
    }

    /// Ends the document, as a reply that was not streamed.
    pub fn count(&mut self) -> Count {
        let facts = self.facts();
        let usage = facts.usage + facts.compaction;
        let covers = if usage.is_empty() {
            Covers::Nothing
        } else if facts.documents > 1 || (facts.has_timings && facts.choices > facts.usages) {
            // Several documents are a stream under another content type, whose last count may be
            // of any part of the call. llama.cpp gives only the first answer's count.
            Covers::SomeAnswers
        } else {
            Covers::WholeCall
        };
        Count { usage, covers, text: facts.text, has_error: facts.has_error }
    }
}
