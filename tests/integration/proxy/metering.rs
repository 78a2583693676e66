//! What a call that ends well is charged.

use super::fixture::*;
use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn usage_is_forced_on_and_its_chunk_shown_only_if_asked_for() {
    let rig = Rig::start(1000).await;
    rig.stream(&[&piece("Hi"), &ending()]);
    let options =
        [json!(null), json!({"include_usage": false, "own": 1}), json!({"include_usage": true})];
    for (call, options) in options.into_iter().enumerate() {
        let mut body = streamed();
        body["stream_options"] = options.clone();
        let answer = rig.post(CHAT, &body).await.text().await.unwrap();
        assert_eq!(answer.contains("prompt_tokens"), options["include_usage"] == true);
        assert!(answer.starts_with(&piece("Hi")) && answer.ends_with("data: [DONE]\n\n"));

        body["stream_options"]["include_usage"] = json!(true);
        let seen = rig.upstream.seen.lock().unwrap().pop().unwrap().body;
        assert_eq!(serde_json::from_str::<Value>(&seen).unwrap(), body);
        assert_eq!(rig.billed(call).await, json!([200, 7, 3, 5, false]));
    }
    rig.settles_at(36).await;
    let line = &rig.log()[0];
    assert_eq!(
        [&line["prefix"], &line["customer"], &line["model"]],
        [&prefix(&rig.key), "sample", MODEL]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn events_pass_as_they_arrive_however_they_are_framed() {
    let rig = Rig::start(1000).await;
    let reframed = |events: String| events.replace("data: ", "data:").replace('\n', "\r\n");
    let odd = reframed(format!(": ping\n\n{}{}", piece("é"), ending()));
    let usage = ending().split_inclusive("\n\n").nth(1).unwrap().to_owned();
    let (first, letters) = (piece("first"), odd.chars().map(String::from).collect::<Vec<_>>());
    let chunks: Vec<&str> =
        [first.as_str(), WAIT].into_iter().chain(letters.iter().map(String::as_str)).collect();
    rig.stream(&chunks);
    let mut response = rig.post(CHAT, streamed()).await;
    assert_eq!(response.chunk().await.unwrap().unwrap(), first);
    rig.upstream.go_on.add_permits(1);
    assert_eq!(response.text().await.unwrap(), odd.replace(&reframed(usage), ""));
    // The estimate has the same total, so only the parts show that the count was read.
    assert_eq!(rig.billed(0).await, json!([200, 7, 3, 5, false]));
}

#[tokio::test(flavor = "multi_thread")]
async fn each_api_is_settled_to_the_servers_own_count() {
    let rig = Rig::start(100_000).await;
    let named = |value: Value| format!("event: {}\n{}", text(&value["type"]), data(value));
    let chat = json!({"prompt_tokens": 20, "completion_tokens": 900, "prompt_tokens_details": {"cached_tokens": 8}});
    let responses = json!({"input_tokens": 20, "output_tokens": 900, "input_tokens_details": {"cached_tokens": 8}});
    let messages = |output: u64| json!({"input_tokens": 10, "cache_read_input_tokens": 8, "cache_creation_input_tokens": 2, "output_tokens": output});
    let long = "y".repeat(5_000_000);
    let cases = [
        (CHAT, false, json!({"usage": chat}).to_string()),
        (
            "/v1/completions",
            true,
            data(json!({"choices": [{"text": "a", "finish_reason": "length"}], "usage": chat})),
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
            rig.stream(&[reply])
        } else {
            rig.script(200, &[], &[reply])
        }
        let answer = rig
            .post(path, json!({"model": MODEL, "stream": is_stream, "max_tokens": 5}))
            .await
            .text()
            .await
            .unwrap();
        assert!(answer == *reply, "{path}");
        assert_eq!(rig.billed(call).await, json!([200, 20, 8, 900, false]), "{path}");
    }
    rig.script(
        200,
        &[],
        &[&json!({"data": long, "usage": {"prompt_tokens": 4, "total_tokens": 4}}).to_string()],
    );
    rig.post("/v1/embeddings", json!({"model": MODEL, "input": "a"})).await.text().await.unwrap();
    assert_eq!(rig.billed(6).await, json!([200, 4, 0, 0, false]));
    rig.settles_at(6 * 920 + 4).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_answer_with_no_usage_is_never_free() {
    let rig = Rig::start(1000).await;
    let call = async |number| {
        rig.post(CHAT, streamed()).await.bytes().await.unwrap();
        rig.billed(number).await
    };
    rig.stream(&[&piece("a"), &piece("b"), &piece("c"), "data: [DONE]\n"]);
    assert_eq!(call(0).await, json!([200, 10, 0, 3, true]));
    rig.script(200, &[], &[r#"{"usage": null, "choices": [{"text": "twenty-one bytes long"}]}"#]);
    assert_eq!(call(1).await, json!([200, 10, 0, 6, true]));
    // A server that compresses although it was asked not to.
    rig.script(
        200,
        &[("content-type", "text/event-stream"), ("content-encoding", "gzip")],
        &["opaque.."],
    );
    assert_eq!(rig.post(CHAT, streamed()).await.text().await.unwrap(), "opaque..");
    rig.settles_at(13 + 16 + 12).await;
}
