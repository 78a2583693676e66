//! OpenAI's chat completions, completions and embeddings.

use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;

use super::count::{Count, Event, number};

#[derive(Deserialize)]
struct Chunk<'a> {
    #[serde(borrow)]
    choices: Option<Vec<Choice<'a>>>,
    usage: Option<Value>,
    error: Option<&'a RawValue>,
}

#[derive(Deserialize)]
struct Choice<'a> {
    #[serde(borrow)]
    delta: Option<Delta<'a>>,
    text: Option<&'a RawValue>,
    finish_reason: Option<&'a RawValue>,
}

#[derive(Default, Deserialize)]
struct Delta<'a> {
    #[serde(borrow)]
    content: Option<&'a RawValue>,
    reasoning_content: Option<&'a RawValue>,
    reasoning: Option<&'a RawValue>,
    refusal: Option<&'a RawValue>,
    tool_calls: Option<Vec<ToolCall<'a>>>,
}

#[derive(Deserialize)]
struct ToolCall<'a> {
    #[serde(borrow)]
    function: Option<Function<'a>>,
}

#[derive(Deserialize)]
struct Function<'a> {
    #[serde(borrow)]
    arguments: Option<&'a RawValue>,
}

pub fn read_usage(usage: &Value, count: &mut Count) {
    count.input = number(usage, "/prompt_tokens").unwrap_or(0);
    count.cached = number(usage, "/prompt_tokens_details/cached_tokens").unwrap_or(0);
    // Some servers count reasoning in `total_tokens` but not in `completion_tokens`. So all of the
    // total that is not input counts as output.
    let rest = number(usage, "/total_tokens").unwrap_or(0).saturating_sub(count.input);
    count.output = number(usage, "/completion_tokens").unwrap_or(0).max(rest);
}

pub fn read_event(data: &str, count: &mut Count) -> Event {
    if data.trim() == "[DONE]" {
        count.is_final = true;
        return Event::End;
    }
    let Ok(Chunk { choices, usage, error }) = serde_json::from_str(data) else {
        count.text_bytes += data.len() as u64;
        return Event::Ordinary;
    };
    let choices = choices.unwrap_or_default();
    let (has_choices, mut is_finished) = (!choices.is_empty(), false);
    for Choice { delta, text, finish_reason } in choices {
        let Delta { content, reasoning_content, reasoning, refusal, tool_calls } =
            delta.unwrap_or_default();
        let arguments = tool_calls.into_iter().flatten().map(|call| call.function?.arguments);
        count.receive(
            [text, content, reasoning_content.or(reasoning), refusal].into_iter().chain(arguments),
        );
        is_finished |= finish_reason.is_some();
    }
    if let Some(usage) = &usage {
        read_usage(usage, count);
        // Some servers send a running count with every chunk, so a count is final only when it comes
        // alone or with the end of an answer.
        count.is_final = !has_choices || is_finished;
    }
    match (error, usage) {
        (Some(_), _) => Event::End,
        (_, Some(_)) if !has_choices => Event::OnlyUsage,
        _ if is_finished => Event::MayEnd,
        _ => Event::Ordinary,
    }
}
