//! What a call is charged when its server counts in a way of its own. The lib's tests of the relay
//! have more shapes.

use super::fixture::*;
use crate::support::*;

const COMPLETIONS: &str = "/v1/completions";
const MESSAGES: &str = "/v1/messages";

/// Makes a call, and gives what its client got and what it was billed.
async fn served(rig: &Rig, path: &str, body: Value) -> (String, Value) {
    let call = rig.log().len();
    let got = rig.post(path, body).await.text().await.unwrap_or_default();
    (got, rig.billed(call).await)
}

/// Its text is estimated at 10 tokens.
fn batch(stream: bool) -> Value {
    json!({"model": MODEL, "stream": stream, "prompt": ["x".repeat(20), "x".repeat(20)]})
}

fn usage(input: u64, output: u64) -> Value {
    json!({"prompt_tokens": input, "completion_tokens": output})
}

fn last_chunk(index: u64, usage: Value) -> Value {
    json!({"choices": [{"index": index, "text": "a", "finish_reason": "length"}], "usage": usage})
}

#[tokio::test(flavor = "multi_thread")]
async fn a_count_for_each_answer_adds_up_and_a_running_total_does_not() {
    let rig = Rig::start(1000).await;
    let timed =
        |input, output| json!({"choices": [], "usage": usage(input, output), "timings": {}});
    let running = json!({"choices": [{"index": 0, "text": "a"}], "usage": usage(50, 1)});
    for events in [
        vec![timed(20, 5), timed(30, 6)],
        vec![last_chunk(1, usage(20, 5)), last_chunk(0, usage(30, 6))],
        vec![running, last_chunk(0, usage(50, 6)), last_chunk(1, usage(50, 11))],
    ] {
        rig.stream(&[&events.into_iter().map(data).collect::<String>(), "data: [DONE]\n\n"]);
        assert_eq!(served(&rig, COMPLETIONS, batch(true)).await.1, json!([200, 50, 0, 11, false]));
    }
    rig.settles_at(3 * 61).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_count_of_one_answer_in_two_is_only_the_least_that_is_charged() {
    let rig = Rig::start(1000).await;
    let choice = json!({"text": "y".repeat(40)});
    let reply = json!({"choices": [choice, choice], "usage": usage(14, 9), "timings": {}});
    rig.script(200, &[], &[&reply.to_string()]);
    assert_eq!(served(&rig, COMPLETIONS, batch(false)).await.1, json!([200, 14, 0, 20, true]));

    rig.stream(&[&data(last_chunk(0, usage(4, 9))), BREAK]);
    assert_eq!(served(&rig, COMPLETIONS, batch(true)).await.1, json!([200, 10, 0, 9, true]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_messages_prompt_counts_once_and_its_compaction_too() {
    let rig = Rig::start(100_000).await;
    let start =
        data(json!({"type": "message_start", "message": {"usage": {"input_tokens": 10_000}}}));
    let mut usage =
        json!({"input_tokens": 200, "cache_read_input_tokens": 9800, "output_tokens": 7});
    let end = data(json!({"type": "message_delta", "usage": usage}));
    rig.stream(&[&start, &end, &data(json!({"type": "message_stop"}))]);
    assert_eq!(served(&rig, MESSAGES, streamed()).await.1, json!([200, 10_000, 9800, 7, false]));

    usage["iterations"] = json!([
        {"type": "compaction", "input_tokens": 50_000, "output_tokens": 300},
        {"type": "message", "input_tokens": 200, "output_tokens": 7},
    ]);
    rig.script(200, &[], &[&json!({"usage": usage}).to_string()]);
    assert_eq!(
        served(&rig, MESSAGES, batch(false)).await.1,
        json!([200, 60_000, 9800, 307, false])
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_long_reply_is_charged_its_own_usage_wherever_that_stands() {
    let rig = Rig::start(100_000).await;
    let long = "y".repeat(5_000_000);
    let early = format!(r#"{{"usage":{},"prompt_logprobs":["{long}"]}}"#, usage(4000, 1));
    let own = json!({"input_tokens": 4000, "output_tokens": 1});
    let tool = json!({"input": {"usage": {"input_tokens": 1, "output_tokens": 1}}});
    let steered = format!(r#"{{"usage":{own},"content":[{{"text":"{long}"}},{tool}]}}"#);
    for (path, reply) in [(COMPLETIONS, early), (MESSAGES, steered)] {
        rig.script(200, &[], &[&reply]);
        let (got, billed) = served(&rig, path, batch(false)).await;
        assert!(got == reply, "{path}");
        assert_eq!(billed, json!([200, 4000, 0, 1, false]), "{path}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn logprobs_cost_nothing_and_a_stated_maximum_lowers_no_estimate() {
    let rig = Rig::start(1000).await;
    let logprobs = json!({"content": vec![json!({"token": "y", "logprob": -0.5}); 500]});
    let choice =
        format!(r#"{{"message":{{"content":"{}"}},"logprobs":{logprobs}"#, "y".repeat(400));
    let start = format!(r#"{{"choices":[{choice}"#);
    for rest in ["}]}", BREAK] {
        rig.script(200, &[], &[&start, rest]);
        let body = json!({"model": MODEL, "max_tokens": 5, "prompt": "x".repeat(40)});
        assert_eq!(served(&rig, CHAT, body).await.1, json!([200, 10, 0, 100, true]));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_error_inside_a_success_is_free_logged_and_masked() {
    let rig = Rig::start(1000).await;
    let error = json!({"error": "upstream-secret may not send xxxx", "error_type": "validation"});
    let replies = [
        ("text/event-stream", data(error.clone())),
        ("text/event-stream", format!("error: {error}\n\n")),
        ("application/json", error.to_string()),
    ];
    for (call, (content_type, reply)) in replies.into_iter().enumerate() {
        let (start, rest) = reply.split_at(reply.find("secret").unwrap());
        rig.script(200, &[("content-type", content_type)], &[start, rest]);
        let (got, billed) = served(&rig, CHAT, streamed()).await;
        assert_eq!(got, reply.replace("upstream-secret", "***************"));
        assert_eq!(billed, json!([200, 0, 0, 0, false]));
        assert_eq!(rig.log()[call]["cause"], "the upstream's reply held an error");
    }
    rig.settles_at(0).await;
}
