//! The expected charge for each server's way of reporting usage.

use serde_json::json;

use super::Ending::{Broken, ClientDisconnect};
use super::ModelApi::{Chat, Embeddings, Messages, Responses};
use super::{BilledTokens, KEY, SampleResponse, vendor_formats};

pub type Cases = Vec<(&'static str, SampleResponse, BilledTokens)>;

pub const DONE: &str = "[DONE]";
pub const TEXT: &str = r#"{"choices":[{"index":0,"delta":{"content":"a"}}]}"#;
pub const FINISH: &str = r#"{"choices":[{"index":0,"delta":{},"finish_reason":"stop"}]}"#;
const MESSAGE_TEXT: &str = r#"{"type":"content_block_delta","delta":{"text":"a"}}"#;
const RESPONSE_TEXT: &str = r#"{"type":"response.output_text.delta","delta":"a"}"#;
const TIMINGS: &str = r#","timings":{"prompt_n":1}"#;

/// A chat response with these choices, this usage, and any extra members in `more`.
fn chat_with_usage(choices: &str, input: u64, output: u64, more: &str) -> String {
    let usage = json!({"prompt_tokens": input, "completion_tokens": output});
    format!(r#"{{"choices":[{choices}],"usage":{usage}{more}}}"#)
}

fn unfinished_choice(index: u64) -> String {
    json!({"index": index, "text": "a", "finish_reason": null}).to_string()
}

fn finished_choice(index: u64) -> String {
    json!({"index": index, "text": "a", "finish_reason": "length"}).to_string()
}

pub fn message(start: &str, end: &str) -> SampleResponse {
    let start = format!(r#"{{"type":"message_start","message":{{"usage":{start}}}}}"#);
    let end = format!(r#"{{"type":"message_delta","delta":{{}},"usage":{end}}}"#);
    SampleResponse::stream(Messages, &[&start, MESSAGE_TEXT, &end, r#"{"type":"message_stop"}"#])
}

#[rustfmt::skip]
fn streamed_counts() -> Cases {
    let chat = |events: &[&str]| SampleResponse::stream(Chat, events);
    let timed = |choices: &str, input, output| chat_with_usage(choices, input, output, TIMINGS);
    let plain = |choices: &str, input, output| chat_with_usage(choices, input, output, "");
    let completed = format!(r#"{{"type":"response.completed","response":{{"usage":{{"input_tokens":31,"output_tokens":4}}}}{TIMINGS}}}"#);
    vec![
        ("one total", chat(&[&finished_choice(0), &finished_choice(1), &plain("", 20, 50), DONE]).with_answers(2), (20, 0, 50, false)),
        ("llama.cpp's batch", chat(&["null", &timed(&finished_choice(1), 20, 5), &timed(&finished_choice(0), 30, 6), DONE]).with_answers(2), (50, 0, 11, false)),
        ("llama.cpp's n", chat(&[TEXT, FINISH, &timed("", 31, 4), TEXT, FINISH, &timed("", 31, 4), DONE]).with_answers(2), (62, 0, 8, false)),
        ("llama.cpp's n on Responses", SampleResponse::stream(Responses, &[RESPONSE_TEXT, &completed, RESPONSE_TEXT, &completed]).with_answers(2), (62, 0, 8, false)),
        ("TGI's batch", chat(&[&unfinished_choice(0), &plain(&finished_choice(1), 20, 5), &plain(&finished_choice(0), 30, 6)]).with_answers(2), (50, 0, 11, false)),
        ("a last chunk twice", chat(&[&plain(&finished_choice(0), 20, 5), &plain(&finished_choice(0), 20, 5), DONE]), (20, 0, 5, false)),
        ("each choice and then a total", chat(&[&plain(&finished_choice(0), 20, 5), &plain(&finished_choice(1), 20, 6), &plain("", 20, 11), DONE]).with_answers(2), (20, 0, 11, false)),
        ("a running total", chat(&[&plain(&unfinished_choice(0), 20, 1), &plain(&finished_choice(0), 20, 5), &plain(&finished_choice(1), 20, 9), DONE]).with_answers(2), (20, 0, 9, false)),
        ("a running total beside timings", chat(&[&timed(&unfinished_choice(0), 20, 1), &timed(&finished_choice(0), 20, 5), &timed("", 20, 5), DONE]), (20, 0, 5, false)),
        ("a total on an empty choice", chat(&[TEXT, FINISH, &plain(r#"{"delta":{}}"#, 20, 5), DONE]), (20, 0, 5, false)),
        ("zeros after the count", chat(&[&plain(&finished_choice(0), 20, 5), &plain("", 0, 0), DONE]), (20, 0, 5, false)),
        ("fewer answers than were asked for", chat(&[&timed(&finished_choice(0), 7, 5), DONE]).with_answers(3), (7, 0, 5, false)),
        ("a break after the last count", chat(&[&timed(&finished_choice(0), 7, 5)]).ending(Broken), (7, 0, 5, false)),
        ("a disconnect after one prompt of two", chat(&[&timed(&finished_choice(0), 7, 5)]).with_answers(2).ending(ClientDisconnect), (10, 0, 5, true)),
        ("a break before vLLM's total", chat(&[&plain(&unfinished_choice(0), 20, 1), &plain(&finished_choice(0), 20, 2), &plain(&finished_choice(1), 20, 1)]).with_answers(2).ending(Broken), (20, 0, 3, true)),
        ("a count only at the start", chat(&[&plain(&unfinished_choice(0), 20, 1), TEXT, TEXT, FINISH, DONE]), (20, 0, 3, true)),
    ]
}

#[rustfmt::skip]
fn unstreamed_counts() -> Cases {
    let choices = vec![json!({"text": "x".repeat(40)}).to_string(); 3].join(",");
    let response = json!({"output": [], "usage": {"input_tokens": 31, "output_tokens": 4}});
    vec![
        ("llama.cpp's first answer", SampleResponse::unstreamed(Chat, chat_with_usage(&choices, 3, 9, TIMINGS)), (10, 0, 30, true)),
        ("the same, above the estimate", SampleResponse::unstreamed(Chat, chat_with_usage(&choices, 31, 40, TIMINGS)), (31, 0, 40, true)),
        ("llama.cpp's only answer", SampleResponse::unstreamed(Chat, chat_with_usage(&finished_choice(0), 3, 9, TIMINGS)), (3, 0, 9, false)),
        ("several choices elsewhere", SampleResponse::unstreamed(Chat, chat_with_usage(&choices, 3, 9, "")), (3, 0, 9, false)),
        ("llama.cpp's list of responses", SampleResponse::unstreamed(Responses, json!([response, response])), (62, 0, 8, false)),
        ("usage first", SampleResponse::unstreamed(Embeddings, r#"{"usage":{"prompt_tokens":4},"data":[{"usage":{"prompt_tokens":1}}]}"#), (4, 0, 0, false)),
        ("usage before a cut", SampleResponse::unstreamed(Chat, r#"{"usage":{"prompt_tokens":4},"prompt_logprobs":[-Infinity,"#).ending(Broken), (4, 0, 0, false)),
        ("a cut usage", SampleResponse::unstreamed(Chat, r#"{"usage":{"prompt_tokens":40"#).ending(Broken), (10, 0, 0, true)),
        ("only a nested usage", SampleResponse::unstreamed(Messages, r#"{"content":[{"input":{"usage":{"input_tokens":2}}}]}"#), (10, 0, 5, true)),
        ("reasoning only in the total", SampleResponse::unstreamed(Chat, r#"{"usage":{"prompt_tokens":4.0,"completion_tokens":2,"total_tokens":30}}"#), (4, 0, 26, false)),
        ("no count of the output", SampleResponse::unstreamed(Chat, chat_with_usage(&choices, 50, 0, "")), (50, 0, 30, true)),
        ("no count of the input", SampleResponse::unstreamed(Chat, chat_with_usage(&choices, 0, 70, "")), (10, 0, 70, true)),
        ("only a total", SampleResponse::unstreamed(Embeddings, r#"{"usage":{"total_tokens":9}}"#), (9, 0, 0, false)),
        ("all zeros", SampleResponse::unstreamed(Chat, chat_with_usage(&choices, 0, 0, "")), (10, 0, 30, true)),
    ]
}

#[rustfmt::skip]
fn messages_counts() -> Cases {
    let start = r#"{"input_tokens":200,"cache_read_input_tokens":9800,"output_tokens":1}"#;
    let compacted = json!({"input_tokens": 23, "output_tokens": 10, "iterations": [
        {"input_tokens": 180, "cache_read_input_tokens": 20, "output_tokens": 35, "type": "compaction"},
        {"input_tokens": 23, "output_tokens": 10, "type": "message"},
    ]});
    vec![
        ("vLLM's late split", message(r#"{"input_tokens":10000}"#, r#"{"input_tokens":200,"cache_read_input_tokens":9800,"output_tokens":7}"#), (10_000, 9800, 7, false)),
        ("all of it cached", message(r#"{"input_tokens":500}"#, r#"{"input_tokens":0,"cache_read_input_tokens":500,"output_tokens":7}"#), (500, 500, 7, false)),
        ("no later input", message(start, r#"{"output_tokens":7}"#), (10_000, 9800, 7, false)),
        ("a later input of 0", message(start, r#"{"input_tokens":0,"cache_read_input_tokens":null,"output_tokens":7}"#), (10_000, 9800, 7, false)),
        ("only the uncached input again", message(start, r#"{"input_tokens":200,"output_tokens":7}"#), (10_000, 9800, 7, false)),
        ("a lower count with no cache", message(r#"{"input_tokens":500}"#, r#"{"input_tokens":200,"output_tokens":7}"#), (200, 0, 7, false)),
        ("no later count", message(start, "null"), (10_000, 9800, 1, true)),
        ("compaction, streamed", message(r#"{"input_tokens":23}"#, &compacted.to_string()), (223, 20, 45, false)),
        ("compaction", SampleResponse::unstreamed(Messages, json!({"usage": compacted})), (223, 20, 45, false)),
    ]
}

#[rustfmt::skip]
fn estimates() -> Cases {
    let text = "x".repeat(40);
    let logprobs = json!({"content": [{"token": text, "top_logprobs": [{"token": text}]}]});
    let call = json!({"id": text, "function": {"arguments": text}});
    let chat_message = json!({"content": text, "reasoning": text, "reasoning_content": text, "tool_calls": [call]});
    let item = json!({"type": "message", "id": text, "encrypted_content": text, "content": [{"text": text, "logprobs": logprobs}]});
    let audio = json!({"delta": text, "type": "response.audio.delta"}).to_string();
    let repeat = json!({"type": "response.completed", "response": {"output": [item]}}).to_string();
    vec![
        ("chat", SampleResponse::unstreamed(Chat, json!({"choices": [{"message": chat_message, "logprobs": logprobs}]})), (10, 0, 30, true)),
        ("chat, streamed", SampleResponse::stream(Chat, &[&json!({"choices": [{"delta": chat_message, "logprobs": logprobs}]}).to_string()]), (10, 0, 30, true)),
        ("cut in its text", SampleResponse::unstreamed(Chat, format!(r#"{{"choices":[{{"logprobs":{logprobs},"text":"{text}"#)).ending(Broken), (10, 0, 10, true)),
        ("escapes", SampleResponse::unstreamed(Chat, format!(r#"{{"choices":[{{"text":"{}"}}]}}"#, r"\u4e2d\n".repeat(6))), (10, 0, 6, true)),
        ("content in parts", SampleResponse::unstreamed(Chat, json!({"choices": [{"message": {"content": [{"type": "text", "text": text}]}}]})), (10, 0, 10, true)),
        ("Messages", SampleResponse::unstreamed(Messages, json!({"content": [{"thinking": text, "signature": text}, {"text": text}]})), (10, 0, 20, true)),
        ("Responses", SampleResponse::unstreamed(Responses, json!({"instructions": text, "output": [item, {"arguments": text}]})), (10, 0, 20, true)),
        ("Responses, streamed", SampleResponse::stream(Responses, &[RESPONSE_TEXT, &audio, RESPONSE_TEXT, &repeat]), (10, 0, 2, true)),
        ("embeddings", SampleResponse::unstreamed(Embeddings, json!({"data": [{"embedding": text}]})), (10, 0, 0, true)),
        ("events under another content type", SampleResponse::unstreamed(Chat, format!("data: {TEXT}\n\n").repeat(3)), (10, 0, 3, true)),
    ]
}

#[rustfmt::skip]
fn errors() -> Cases {
    const FREE: BilledTokens = (0, 0, 0, false);
    let tgi = json!({"error": format!("bad key {KEY}"), "error_type": "validation"}).to_string();
    let start = r#"{"type":"message_start","message":{"usage":{"input_tokens":20,"output_tokens":1}}}"#;
    let failed = |usage| json!({"type": "response.failed", "response": {"usage": usage}}).to_string();
    vec![
        ("TGI", SampleResponse::stream(Chat, &[&tgi, DONE]), FREE),
        ("after a role", SampleResponse::stream(Chat, &[r#"{"choices":[{"delta":{"role":"assistant","content":""}}]}"#, r#"{"error":{"code":400}}"#]), FREE),
        ("an error line", SampleResponse::raw_stream(Chat, "error: {\"code\":400}\n\ndata: [DONE]\n\n"), FREE),
        ("an error event", SampleResponse::raw_stream(Chat, "event: error\ndata: overloaded\n\n"), FREE),
        ("Messages", SampleResponse::stream(Messages, &[start, r#"{"type":"error"}"#]), FREE),
        ("Responses", SampleResponse::stream(Responses, &[&failed(json!(null))]), FREE),
        ("in a body", SampleResponse::unstreamed(Chat, &tgi), FREE),
        ("SGLang's body", SampleResponse::unstreamed(Chat, r#"{"object":"error","message":"too long"}"#), FREE),
        ("after output", SampleResponse::stream(Chat, &[TEXT, &tgi, DONE]), (10, 0, 1, true)),
        ("after hidden reasoning", SampleResponse::stream(Responses, &[&failed(json!({"input_tokens": 20, "output_tokens": 90}))]), (20, 0, 90, false)),
        ("no error", SampleResponse::unstreamed(Responses, r#"{"error":null,"metadata":{"error":"x","type":"error"}}"#), (10, 0, 0, true)),
    ]
}

pub fn all() -> Cases {
    let counts = [streamed_counts(), unstreamed_counts(), messages_counts(), vendor_formats::all()];
    [counts.concat(), estimates(), errors()].concat()
}

pub fn check(cases: Cases) {
    let charged =
        cases.into_iter().map(|(name, sample, expected)| (name, sample.charge(), expected));
    let wrong: Vec<_> = charged.filter(|(_, charge, expected)| charge != expected).collect();
    assert!(wrong.is_empty(), "(case, actual, expected): {wrong:?}");
}

#[test]
fn stream_is_charged_in_full_in_every_usage_format() {
    check(streamed_counts());
}

#[test]
fn unstreamed_response_is_charged_its_top_level_usage_if_complete() {
    check(unstreamed_counts());
}

#[test]
fn later_messages_usage_replaces_earlier_usage_and_compaction_is_added() {
    check(messages_counts());
}

#[test]
fn estimate_counts_generated_text_and_not_json_structure() {
    check(estimates());
}

#[test]
fn error_before_any_output_is_free() {
    check(errors());
}
