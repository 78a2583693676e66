//! Metering: what a successful call is charged.

use super::fixture::*;
use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn include_usage_is_forced_on_and_its_chunk_forwarded_only_if_requested() {
    let proxy = ProxyFixture::start(1000).await;
    proxy.stream(&[&text_event("Hi"), &final_events()]);
    let options =
        [json!(null), json!({"include_usage": false, "own": 1}), json!({"include_usage": true})];
    for (call, options) in options.into_iter().enumerate() {
        let mut body = stream_request();
        body["stream_options"] = options.clone();
        let answer = proxy.post(CHAT, &body).await.text().await.unwrap();
        assert_eq!(answer.contains("prompt_tokens"), options["include_usage"] == true);
        assert!(answer.starts_with(&text_event("Hi")) && answer.ends_with("data: [DONE]\n\n"));

        body["stream_options"]["include_usage"] = json!(true);
        let received = proxy.upstream.received.lock().unwrap().pop().unwrap().body;
        assert_eq!(serde_json::from_str::<Value>(&received).unwrap(), body);
        assert_eq!(proxy.logged_charge(call).await, json!([200, 7, 3, 5, false]));
    }
    proxy.wait_for_usage(36).await;
    let line = &proxy.log()[0];
    assert_eq!(
        [&line["prefix"], &line["customer"], &line["model"]],
        [&prefix(&proxy.key), "sample", MODEL]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn pass_stream_options_leaves_the_field_and_the_usage_chunk_alone() {
    let proxy = ProxyFixture::with_flags(1000, &["--pass", "stream_options"]).await;
    let events = text_event("Hi") + &final_events();
    proxy.stream(&[&events]);
    let options = ["", r#","stream_options":{"include_usage":false}"#];
    for (call, options) in options.into_iter().enumerate() {
        let body = format!(r#"{{"model":"{MODEL}","stream":true{options}}}"#);
        assert_eq!(proxy.post(CHAT, &body).await.text().await.unwrap(), events);
        assert_eq!(proxy.upstream.received.lock().unwrap().pop().unwrap().body, body);
        assert_eq!(proxy.logged_charge(call).await, json!([200, 7, 3, 5, false]));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn events_are_forwarded_on_arrival_in_any_framing() {
    let proxy = ProxyFixture::start(1000).await;
    let reframed = |events: String| events.replace("data: ", "data:").replace('\n', "\r\n");
    let odd = reframed(format!(": ping\n\n{}{}", text_event("é"), final_events()));
    let usage = final_events().split_inclusive("\n\n").nth(1).unwrap().to_owned();
    let (first, letters) = (text_event("first"), odd.chars().map(String::from).collect::<Vec<_>>());
    let chunks: Vec<&str> =
        [first.as_str(), WAIT].into_iter().chain(letters.iter().map(String::as_str)).collect();
    proxy.stream(&chunks);
    let mut response = proxy.post(CHAT, stream_request()).await;
    assert_eq!(response.chunk().await.unwrap().unwrap(), first);
    proxy.upstream.resume.add_permits(1);
    assert_eq!(response.text().await.unwrap(), odd.replace(&reframed(usage), ""));
    // The estimate has the same total, so only the parts show that the count was read.
    assert_eq!(proxy.logged_charge(0).await, json!([200, 7, 3, 5, false]));
}

#[tokio::test(flavor = "multi_thread")]
async fn each_api_is_charged_the_usage_that_the_upstream_reports() {
    let proxy = ProxyFixture::start(100_000).await;
    let named = |value: Value| format!("event: {}\n{}", text(&value["type"]), sse_event(value));
    let chat = json!({"prompt_tokens": 20, "completion_tokens": 900, "prompt_tokens_details": {"cached_tokens": 8}});
    let responses = json!({"input_tokens": 20, "output_tokens": 900, "input_tokens_details": {"cached_tokens": 8}});
    let messages = |output: u64| json!({"input_tokens": 10, "cache_read_input_tokens": 8, "cache_creation_input_tokens": 2, "output_tokens": output});
    let long = "y".repeat(5_000_000);
    let cases = [
        (CHAT, false, json!({"usage": chat}).to_string()),
        (
            "/v1/completions",
            true,
            sse_event(
                json!({"choices": [{"text": "a", "finish_reason": "length"}], "usage": chat}),
            ),
        ),
        ("/v1/responses", false, json!({"output": "\"usage\": 1", "usage": responses}).to_string()),
        (
            "/v1/responses",
            true,
            named(json!({"type": "response.output_text.delta", "delta": "a"}))
                + &named(
                    json!({"type": "response.incomplete", "response": {"output": long, "usage": responses}}),
                ),
        ),
        ("/v1/messages", false, json!({"usage": messages(900)}).to_string()),
        (
            "/v1/messages",
            true,
            named(json!({"type": "message_start", "message": {"usage": messages(1)}}))
                + &named(
                    json!({"type": "message_delta", "delta": {}, "usage": {"output_tokens": 900}}),
                )
                + &named(json!({"type": "message_stop"})),
        ),
    ];
    for (call, (path, is_stream, reply)) in cases.iter().enumerate() {
        if *is_stream {
            proxy.stream(&[reply])
        } else {
            proxy.script(200, &[], &[reply])
        }
        let answer = proxy
            .post(path, json!({"model": MODEL, "stream": is_stream, "max_tokens": 5}))
            .await
            .text()
            .await
            .unwrap();
        assert!(answer == *reply, "{path}");
        assert_eq!(proxy.logged_charge(call).await, json!([200, 20, 8, 900, false]), "{path}");
    }
    proxy.script(
        200,
        &[],
        &[&json!({"data": long, "usage": {"prompt_tokens": 4, "total_tokens": 4}}).to_string()],
    );
    proxy.post("/v1/embeddings", json!({"model": MODEL, "input": "a"})).await.text().await.unwrap();
    assert_eq!(proxy.logged_charge(6).await, json!([200, 4, 0, 0, false]));
    proxy.wait_for_usage(6 * 920 + 4).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn response_without_usage_is_charged_an_estimate() {
    let proxy = ProxyFixture::start(1000).await;
    let call = async |number| {
        proxy.post(CHAT, stream_request()).await.bytes().await.unwrap();
        proxy.logged_charge(number).await
    };
    proxy.stream(&[&text_event("a"), &text_event("b"), &text_event("c"), "data: [DONE]\n"]);
    assert_eq!(call(0).await, json!([200, 10, 0, 3, true]));
    proxy.script(200, &[], &[r#"{"usage": null, "choices": [{"text": "twenty-one bytes long"}]}"#]);
    assert_eq!(call(1).await, json!([200, 10, 0, 6, true]));
    // A server that compresses although it was asked not to.
    proxy.script(
        200,
        &[("content-type", "text/event-stream"), ("content-encoding", "gzip")],
        &["opaque.."],
    );
    assert_eq!(proxy.post(CHAT, stream_request()).await.text().await.unwrap(), "opaque..");
    proxy.wait_for_usage(13 + 16 + 12).await;
}
