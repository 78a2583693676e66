//! Metering with servers that report usage in non-standard formats. The unit tests in
//! `src/proxy/response/tests` cover more formats.

use super::fixture::*;
use crate::support::*;

const COMPLETIONS: &str = "/v1/completions";
const MESSAGES: &str = "/v1/messages";

/// Makes a call, and returns the body that the client received and the logged charge.
async fn call_and_charge(proxy: &ProxyFixture, path: &str, body: Value) -> (String, Value) {
    let call = proxy.log().len();
    let received = proxy.post(path, body).await.text().await.unwrap_or_default();
    (received, proxy.logged_charge(call).await)
}

/// A request with two prompts, estimated at 10 tokens in all.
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
async fn per_answer_usage_is_summed_and_running_totals_are_not() {
    let proxy = ProxyFixture::start(1000).await;
    let timed =
        |input, output| json!({"choices": [], "usage": usage(input, output), "timings": {}});
    let running = json!({"choices": [{"index": 0, "text": "a"}], "usage": usage(50, 1)});
    for events in [
        vec![timed(20, 5), timed(30, 6)],
        vec![last_chunk(1, usage(20, 5)), last_chunk(0, usage(30, 6))],
        vec![running, last_chunk(0, usage(50, 6)), last_chunk(1, usage(50, 11))],
    ] {
        proxy.stream(&[&events.into_iter().map(sse_event).collect::<String>(), "data: [DONE]\n\n"]);
        assert_eq!(
            call_and_charge(&proxy, COMPLETIONS, batch(true)).await.1,
            json!([200, 50, 0, 11, false])
        );
    }
    proxy.wait_for_usage(3 * 61).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn usage_for_one_of_two_answers_is_a_lower_bound() {
    let proxy = ProxyFixture::start(1000).await;
    let choice = json!({"text": "y".repeat(40)});
    let reply = json!({"choices": [choice, choice], "usage": usage(14, 9), "timings": {}});
    proxy.script(200, &[], &[&reply.to_string()]);
    assert_eq!(
        call_and_charge(&proxy, COMPLETIONS, batch(false)).await.1,
        json!([200, 14, 0, 20, true])
    );

    proxy.stream(&[&sse_event(last_chunk(0, usage(4, 9))), BREAK]);
    assert_eq!(
        call_and_charge(&proxy, COMPLETIONS, batch(true)).await.1,
        json!([200, 10, 0, 9, true])
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn messages_prompt_is_counted_once_and_compaction_is_added() {
    let proxy = ProxyFixture::start(100_000).await;
    let start =
        sse_event(json!({"type": "message_start", "message": {"usage": {"input_tokens": 10_000}}}));
    let mut usage =
        json!({"input_tokens": 200, "cache_read_input_tokens": 9800, "output_tokens": 7});
    let end = sse_event(json!({"type": "message_delta", "usage": usage}));
    proxy.stream(&[&start, &end, &sse_event(json!({"type": "message_stop"}))]);
    assert_eq!(
        call_and_charge(&proxy, MESSAGES, stream_request()).await.1,
        json!([200, 10_000, 9800, 7, false])
    );

    usage["iterations"] = json!([
        {"type": "compaction", "input_tokens": 50_000, "output_tokens": 300},
        {"type": "message", "input_tokens": 200, "output_tokens": 7},
    ]);
    proxy.script(200, &[], &[&json!({"usage": usage}).to_string()]);
    assert_eq!(
        call_and_charge(&proxy, MESSAGES, batch(false)).await.1,
        json!([200, 60_000, 9800, 307, false])
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn large_response_is_charged_its_top_level_usage_at_any_position() {
    let proxy = ProxyFixture::start(100_000).await;
    let long = "y".repeat(5_000_000);
    let early = format!(r#"{{"usage":{},"prompt_logprobs":["{long}"]}}"#, usage(4000, 1));
    let own = json!({"input_tokens": 4000, "output_tokens": 1});
    let tool = json!({"input": {"usage": {"input_tokens": 1, "output_tokens": 1}}});
    let steered = format!(r#"{{"usage":{own},"content":[{{"text":"{long}"}},{tool}]}}"#);
    for (path, reply) in [(COMPLETIONS, early), (MESSAGES, steered)] {
        proxy.script(200, &[], &[&reply]);
        let (received, logged_charge) = call_and_charge(&proxy, path, batch(false)).await;
        assert!(received == reply, "{path}");
        assert_eq!(logged_charge, json!([200, 4000, 0, 1, false]), "{path}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn output_estimate_ignores_logprobs_and_max_tokens() {
    let proxy = ProxyFixture::start(1000).await;
    let logprobs = json!({"content": vec![json!({"token": "y", "logprob": -0.5}); 500]});
    let choice =
        format!(r#"{{"message":{{"content":"{}"}},"logprobs":{logprobs}"#, "y".repeat(400));
    let start = format!(r#"{{"choices":[{choice}"#);
    for rest in ["}]}", BREAK] {
        proxy.script(200, &[], &[&start, rest]);
        let body = json!({"model": MODEL, "max_tokens": 5, "prompt": "x".repeat(40)});
        assert_eq!(call_and_charge(&proxy, CHAT, body).await.1, json!([200, 10, 0, 100, true]));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn error_in_a_200_response_is_free_logged_and_redacted() {
    let proxy = ProxyFixture::start(1000).await;
    let error = json!({"error": "upstream-secret may not send xxxx", "error_type": "validation"});
    let responses = [
        ("text/event-stream", sse_event(error.clone())),
        ("text/event-stream", format!("error: {error}\n\n")),
        ("application/json", error.to_string()),
    ];
    for (call, (content_type, reply)) in responses.into_iter().enumerate() {
        let (start, rest) = reply.split_at(reply.find("secret").unwrap());
        proxy.script(200, &[("content-type", content_type)], &[start, rest]);
        let (received, logged_charge) = call_and_charge(&proxy, CHAT, stream_request()).await;
        assert_eq!(received, reply.replace("upstream-secret", "***************"));
        assert_eq!(logged_charge, json!([200, 0, 0, 0, false]));
        assert_eq!(proxy.log()[call]["cause"], "the upstream's response contained an error");
    }
    proxy.wait_for_usage(0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn usage_inside_a_choice_is_charged_and_its_chunk_is_forwarded() {
    let proxy = ProxyFixture::start(10_000).await;
    let usage = json!({"prompt_tokens": 900, "completion_tokens": 350, "cached_tokens": 896});
    let last = sse_event(json!({"choices": [{"finish_reason": "stop", "usage": usage}]}));
    let events = text_event("a") + &last + "data: [DONE]\n\n";
    proxy.stream(&[&events]);
    assert_eq!(
        call_and_charge(&proxy, CHAT, stream_request()).await,
        (events, json!([200, 900, 896, 350, false]))
    );
    proxy.wait_for_usage(1250).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn cache_writes_are_logged_and_recorded_in_the_ledger() {
    let proxy = ProxyFixture::start(100_000).await;
    let usage =
        json!({"input_tokens": 100, "cache_creation_input_tokens": 20_000, "output_tokens": 7});
    proxy.script(200, &[], &[&json!({"usage": usage}).to_string()]);
    assert_eq!(
        call_and_charge(&proxy, MESSAGES, batch(false)).await.1,
        json!([200, 20_100, 0, 7, false])
    );
    assert_eq!(proxy.log()[0]["cache_write_tokens"], 20_000);
    let recorded = || proxy.dev.shell.run("usage --json").ok()["items"][0].clone();
    eventually("the call is recorded", async || recorded()["total_tokens"] == 20_107).await;
    assert_eq!(recorded()["cache_write_tokens"], 20_000);
}
