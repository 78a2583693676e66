//! The expected charge where hosted providers extend `usage`, or put it elsewhere.

use serde_json::{Value, json};

use super::Ending::ClientDisconnect;
use super::ModelApi::{self, Chat, Messages, Responses};
use super::usage_formats::{Cases, DONE, FINISH, TEXT, check, message};
use super::{BilledTokens, SampleResponse};

/// A response with these members, unstreamed and streamed.
fn both_forms(api: ModelApi, members: &Value) -> [SampleResponse; 2] {
    let stream = match api {
        Messages => message(r#"{"input_tokens":1}"#, &members["usage"].to_string()),
        Responses => {
            let last = json!({"type": "response.completed", "response": members});
            SampleResponse::stream(api, &[&last.to_string()])
        }
        _ => SampleResponse::stream(api, &[TEXT, FINISH, &members.to_string(), DONE]),
    };
    [SampleResponse::unstreamed(api, members), stream]
}

fn in_both_forms(api: ModelApi, cases: Vec<(&'static str, Value, BilledTokens)>) -> Cases {
    let both = cases.into_iter().flat_map(|(name, members, charge)| {
        both_forms(api, &members).map(|sample| (name, sample, charge))
    });
    both.collect()
}

/// A chat's `usage`, with 30 output tokens and the fields in `more`.
fn chat(input: u64, total: u64, mut more: Value) -> Value {
    more["prompt_tokens"] = input.into();
    more["completion_tokens"] = 30.into();
    more["total_tokens"] = total.into();
    json!({"usage": more})
}

fn iteration(kind: &str, input: u64, cached: u64, output: u64) -> Value {
    json!({"type": kind, "input_tokens": input, "cache_read_input_tokens": cached, "output_tokens": output})
}

/// A Messages `usage` with no cache tokens of its own.
fn with_iterations(input: u64, output: u64, iterations: &[&Value]) -> Value {
    json!({
        "input_tokens": input, "output_tokens": output, "iterations": iterations,
        "cache_read_input_tokens": 0, "cache_creation_input_tokens": 0,
    })
}

#[rustfmt::skip]
fn cache_reads() -> Cases {
    const READ: BilledTokens = (1000, 896, 30, false);
    in_both_forms(Chat, vec![
        ("Mistral", chat(1000, 1030, json!({"num_cached_tokens": 896})), READ),
        ("Mistral's details", chat(1000, 1030, json!({"prompt_token_details": {"cached_tokens": 896}})), READ),
        ("Moonshot", chat(1000, 1030, json!({"cached_tokens": 896})), READ),
        ("DeepSeek", chat(1000, 1030, json!({"prompt_cache_hit_tokens": 896, "prompt_cache_miss_tokens": 104})), READ),
        ("Anthropic's name", chat(1000, 1030, json!({"cache_read_input_tokens": 896})), READ),
        ("two spellings", chat(1000, 1030, json!({"cached_tokens": 896, "prompt_tokens_details": {"cached_tokens": 896}})), READ),
        ("a zero in another spelling", chat(1000, 1030, json!({"cached_tokens": 896, "prompt_tokens_details": {"cached_tokens": 0}})), READ),
        ("more than the input", chat(1000, 1030, json!({"cached_tokens": 2000})), (1000, 1000, 30, false)),
    ])
}

#[rustfmt::skip]
fn input_only_in_the_total() -> Cases {
    let audio = || json!({"prompt_tokens_details": {"audio_tokens": 750}});
    in_both_forms(Chat, vec![
        ("audio", chat(12, 792, audio()), (762, 0, 30, false)),
        ("audio after a long prompt", chat(1000, 1780, audio()), (1750, 0, 30, false)),
        ("audio and reasoning", chat(12, 892, audio()), (762, 0, 130, false)),
        ("audio within the input", chat(762, 792, audio()), (762, 0, 30, false)),
        ("audio within the input, and reasoning", chat(762, 1792, audio()), (762, 0, 1030, false)),
        ("cached audio", chat(12, 792, json!({"prompt_tokens_details": {"audio_tokens": 750, "cached_tokens": 700}})), (762, 700, 30, false)),
        ("only the audio's length", chat(12, 792, json!({"prompt_audio_seconds": 60})), (762, 0, 30, false)),
        ("images and video", chat(12, 792, json!({"prompt_tokens_details": {"image_tokens": 50, "video_tokens": 700}})), (762, 0, 30, false)),
        ("cache reads", chat(12, 792, json!({"cache_read_input_tokens": 750})), (762, 750, 30, false)),
    ])
}

#[rustfmt::skip]
fn other_locations() -> Cases {
    const COUNTED: BilledTokens = (900, 0, 350, false);
    let usage = json!({"prompt_tokens": 900, "completion_tokens": 350});
    let choice = |index: u64| json!({"index": index, "finish_reason": "stop", "usage": usage});
    let plain = json!({"index": 0, "finish_reason": "stop"});
    let moonshot = |index| json!({"choices": [choice(index)], "usage": null}).to_string();
    let groq = json!({"choices": [plain], "x_groq": {"usage": usage}});
    let total = json!({"choices": [], "usage": usage}).to_string();
    let stream = |events: &[&str]| SampleResponse::stream(Chat, events);
    let either = in_both_forms(Chat, vec![
        ("Moonshot", json!({"choices": [choice(0)]}), COUNTED),
        ("Groq", groq.clone(), COUNTED),
        ("every location", json!({"choices": [choice(0)], "usage": usage, "x_groq": {"usage": usage}}), COUNTED),
        ("zeros in the standard one", json!({"choices": [choice(0)], "usage": {"prompt_tokens": 0}}), COUNTED),
        ("no count in Groq's", json!({"usage": usage, "x_groq": {"usage": {"dram_cached_tokens": 0}}}), COUNTED),
        ("two choices at once", json!({"choices": [choice(0), choice(1)]}), (1800, 0, 700, false)),
    ]);
    [either, vec![
        ("each choice in turn", stream(&[&moonshot(0), &moonshot(1), DONE]).with_answers(2), (1800, 0, 700, false)),
        ("Moonshot's and then a total", stream(&[&moonshot(0), &total, DONE]), COUNTED),
        ("Groq's and then a total", stream(&[&groq.to_string(), &total, DONE]), COUNTED),
        ("a disconnect after Groq's", stream(&[TEXT, &groq.to_string()]).ending(ClientDisconnect), COUNTED),
        ("one choice of two", SampleResponse::unstreamed(Chat, json!({"choices": [plain, choice(1)]})), (900, 0, 350, true)),
        ("in the model's output", SampleResponse::unstreamed(Chat, json!({"choices": [{"message": {"usage": usage}}]})), (10, 0, 0, true)),
    ]].concat()
}

#[rustfmt::skip]
fn compaction() -> Cases {
    let start = r#"{"input_tokens":50,"cache_read_input_tokens":80000,"output_tokens":1}"#;
    let (summary, answer) = (iteration("compaction", 50, 80_000, 400), iteration("message", 300, 0, 20));
    let cases = [
        ("compaction", with_iterations(300, 20, &[&summary, &answer]), (80_350, 80_000, 420, false)),
        ("the answer's input only in the list", json!({"output_tokens": 20, "iterations": [summary, answer]}), (80_350, 80_000, 420, false)),
        ("a pause after compaction", with_iterations(0, 0, &[&summary]), (80_050, 80_000, 400, false)),
    ];
    let both = cases.into_iter().flat_map(|(name, usage, charge)| {
        [message(start, &usage.to_string()), SampleResponse::unstreamed(Messages, json!({"usage": usage}))].map(|sample| (name, sample, charge))
    });
    both.collect()
}

#[rustfmt::skip]
fn other_models() -> Cases {
    let usage = |input, output, iterations: &[&Value]| json!({"usage": with_iterations(input, output, iterations)});
    let (advisor, fallback) = (iteration("advisor_message", 9000, 0, 700), iteration("fallback_message", 200, 0, 30));
    let answer = |input, output| iteration("message", input, 0, output);
    let later = json!({"output_tokens": 30, "iterations": [advisor]}).to_string();
    let translated = chat(9200, 9230, json!({"iterations": [{"type": "compaction", "prompt_tokens": 9000}]}));
    [
        in_both_forms(Messages, vec![
            ("an advisor", usage(200, 30, &[&answer(200, 30), &advisor]), (9200, 0, 730, false)),
            ("two advisors", usage(200, 30, &[&answer(80, 10), &advisor, &answer(120, 20), &advisor]), (18_200, 0, 1430, false)),
            ("only the first input outside the list", usage(200, 30, &[&answer(200, 10), &advisor, &answer(950, 20)]), (10_150, 0, 730, false)),
            ("a fallback", usage(200, 30, &[&answer(200, 0), &fallback]), (200, 0, 30, false)),
            ("a fallback after output", usage(200, 30, &[&answer(200, 5), &fallback]), (400, 0, 35, false)),
            ("an unknown type", usage(200, 30, &[&answer(200, 30), &iteration("new", 50, 0, 5)]), (250, 0, 35, false)),
        ]),
        in_both_forms(Chat, vec![("iterations that a gateway has added up", translated, (9200, 0, 30, false))]),
        vec![("an advisor, with the input at the start", message(r#"{"input_tokens":200}"#, &later), (9200, 0, 730, false))],
    ].concat()
}

#[rustfmt::skip]
fn image_tool() -> Cases {
    let usage = json!({"input_tokens": 2000, "output_tokens": 50});
    let tool = |input: u64, output: u64| json!({"image_gen": {"input_tokens": input, "output_tokens": output, "total_tokens": input + output}, "web_search": {"num_requests": 1}});
    in_both_forms(Responses, vec![
        ("an image", json!({"usage": usage, "tool_usage": tool(40, 4160)}), (2040, 0, 4210, false)),
        ("no image", json!({"usage": usage, "tool_usage": tool(0, 0)}), (2000, 0, 50, false)),
        ("only the image's count", json!({"usage": null, "tool_usage": tool(40, 4160)}), (40, 0, 4160, true)),
    ])
}

pub fn all() -> Cases {
    let iterations = [compaction(), other_models()].concat();
    [cache_reads(), input_only_in_the_total(), other_locations(), iterations, image_tool()].concat()
}

#[test]
fn cache_reads_count_once_in_any_spelling() {
    check(cache_reads());
}

#[test]
fn input_that_only_the_total_includes_is_not_charged_as_output() {
    check(input_only_in_the_total());
}

#[test]
fn usage_at_a_vendors_own_path_counts_unless_the_standard_one_does() {
    check(other_locations());
}

#[test]
fn compaction_counts_once_although_the_stream_starts_with_its_input() {
    check(compaction());
}

#[test]
fn every_iteration_counts_once() {
    check(other_models());
}

#[test]
fn image_generation_tokens_are_added() {
    check(image_tool());
}

#[test]
#[rustfmt::skip]
fn cache_writes_are_recorded_as_part_of_the_input() {
    let details = |name: &str| chat(20_600, 20_630, json!({"prompt_tokens_details": {"cached_tokens": 500, name: 20_000}}));
    let direct = |name: &str| chat(20_600, 20_630, json!({"cached_tokens": 500, name: 20_000}));
    let anthropic = json!({"input_tokens": 100, "cache_read_input_tokens": 500, "cache_creation_input_tokens": 20_000, "output_tokens": 30});
    let compaction = json!({"type": "compaction", "cache_read_input_tokens": 500, "cache_creation_input_tokens": 20_000});
    let responses = json!({"input_tokens": 20_600, "output_tokens": 30, "input_tokens_details": {"cached_tokens": 500, "cache_write_tokens": 20_000}});
    let samples = [
        both_forms(Chat, &details("cache_write_tokens")),
        both_forms(Chat, &details("cache_creation_tokens")),
        both_forms(Chat, &details("cache_creation_input_tokens")),
        both_forms(Chat, &direct("cache_write_tokens")),
        both_forms(Chat, &direct("cache_creation_input_tokens")),
        both_forms(Responses, &json!({"usage": responses})),
        both_forms(Messages, &json!({"usage": anthropic})),
        both_forms(Messages, &json!({"usage": with_iterations(100, 30, &[&compaction])})),
        [r#"{"output_tokens":30}"#, r#"{"input_tokens":100,"output_tokens":30}"#].map(|end| message(&anthropic.to_string(), end)),
    ];
    for sample in samples.concat() {
        let bill = sample.relayed_with_usage([]).1;
        let charge = (bill.input, bill.cached, bill.cache_write, bill.output, bill.estimated);
        assert_eq!(charge, (20_600, 500, 20_000, 30, false), "{}", String::from_utf8_lossy(&sample.body));
    }
}
