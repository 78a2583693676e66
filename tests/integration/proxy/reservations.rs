//! How many tokens a call reserves, and how much memory scanning its body uses.

use super::fixture::*;
use crate::support::*;

const LIMIT: u64 = 100_000;

/// The tokens that a body with these members reserves. The upstream rejects it, which releases
/// them.
async fn reserved(proxy: &ProxyFixture, members: &str) -> u64 {
    proxy.script(400, &[], &[]);
    let body = format!(r#"{{"model": "{MODEL}", {members}}}"#);
    let response = proxy.post(CHAT, &body).await;
    let left = response.headers()["x-ratelimit-remaining-tokens"].to_str().unwrap();
    assert!(proxy.upstream.received.lock().unwrap().pop().unwrap().body == body);
    proxy.wait_for_usage(0).await;
    LIMIT - left.parse::<u64>().unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn reservation_is_the_prompt_estimate_plus_the_largest_output_maximum() {
    let proxy = ProxyFixture::start(LIMIT).await;
    for (members, tokens) in [
        (r#""prompt": "abcdefghi""#, 3),
        (r#""max_tokens": 5, "n_predict": 99, "max_completion_tokens": 7"#, 100),
        (r#""max_tokens": 99, "max_tokens": 5, "n_predict": -1"#, 100),
        (r#""MAX_NEW_\u0054OKENS": 9.9e1"#, 100),
        (r#""max_tokens": "500""#, 501),
        (r#""input": [[1, 2, 3]], "max_output_tokens": 4"#, 7),
    ] {
        assert_eq!(reserved(&proxy, members).await, tokens, "{members}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn output_is_reserved_for_each_answer_and_for_at_least_one() {
    let proxy = ProxyFixture::start(LIMIT).await;
    for (members, tokens) in [
        (r#""prompt": ["abcd", "efgh"], "n": 3"#, 62),
        (r#""prompt": [[1, 2], [3]]"#, 23),
        (r#""prompt": [1, 2, "abcd"]"#, 13),
        (r#""prompt": ["abcd", "efgh"], "prompt": ["ijkl"]"#, 23),
        (r#""n_cmpl": 4, "n": 2"#, 41),
        (r#""prompt": [], "messages": [{"content": "abcd"}]"#, 11),
        (r#""n": 0"#, 11),
    ] {
        let members = format!(r#""max_tokens": 10, {members}"#);
        assert_eq!(reserved(&proxy, &members).await, tokens, "{members}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn reserve_output_caps_the_reservation_for_a_large_max_tokens() {
    let proxy = ProxyFixture::start(30_000).await;
    proxy.script(200, &[], &["{}"]);
    let hello = json!({"model": MODEL, "max_tokens": 32_000, "messages": [{"content": "Hello"}]});
    let response = proxy.post("/v1/messages", hello).await;
    assert_eq!(response.status(), 200);
    assert_eq!(response.headers()["x-ratelimit-remaining-tokens"], "28974");

    let proxy = ProxyFixture::with_flags(LIMIT, &["--reserve-output", "2000"]).await;
    assert_eq!(reserved(&proxy, r#""max_tokens": 32000, "n": 2"#).await, 4001);
    assert_eq!(reserved(&proxy, r#""max_tokens": 1500"#).await, 1501);
}

#[tokio::test(flavor = "multi_thread")]
async fn estimate_excludes_media_and_encrypted_reasoning_but_includes_documents() {
    let proxy = ProxyFixture::start(LIMIT).await;
    let blob = "QUJD".repeat(500_000);
    let document = |text: &str| format!(r#"{{"source": {{"data": "{}"}}}}"#, text.repeat(20_000));
    let image = format!(r#"{{"image_url": {{"url": "data:image/png;base64,{blob}"}}}}"#);
    for (parts, tokens) in [
        (document("中文"), 30_000),
        (document(r"\u4e2d\u6587"), 30_000),
        (format!(r#"{image}, {{"text": "abcdef\ud83d"}}"#), 2),
        (format!(r#"{{"encrypted_content": "{blob}"}}, {{"text": "abcdefgh"}}"#), 2),
    ] {
        let members = format!(r#""messages": [{{"content": [{parts}]}}]"#);
        assert_eq!(reserved(&proxy, &members).await, tokens, "{parts:.60}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn error_for_a_call_larger_than_the_limit_gives_its_size_and_a_remedy() {
    let proxy = ProxyFixture::start(100).await;
    proxy.stream(&[WAIT]);
    let call = |max| json!({"model": MODEL, "prompt": "x".repeat(40), "max_output_tokens": max});
    let message = async |response: reqwest::Response| {
        assert_eq!(response.status(), 429);
        let body: Value = serde_json::from_str(&response.text().await.unwrap()).unwrap();
        text(&body["error"]["message"])
    };
    assert_eq!(
        message(proxy.post(CHAT, call(200)).await).await,
        "Request is too large for the limit: 100 tokens per day. It needs 210 tokens: 10 for its \
         prompt and 200 for its answer. Lower max_output_tokens to 90, or shorten the prompt"
    );
    let advised = proxy.post(CHAT, call(90)).await;
    assert_eq!(advised.status(), 200);
    assert_eq!(
        message(proxy.post(CHAT, call(90)).await).await,
        "Usage limit exceeded: 100 tokens per day"
    );
}

#[cfg(target_os = "linux")]
#[tokio::test(flavor = "multi_thread")]
async fn body_of_any_shape_uses_at_most_three_times_its_size_in_memory() {
    const SIZE: usize = 8 * 1024 * 1024;
    let fill = |part: &str| part.repeat(SIZE / part.len());
    let call = |members: String| format!(r#"{{"model":"{MODEL}","stream":true,{members}}}"#);
    let nested = "[".repeat(SIZE / 2) + &"]".repeat(SIZE / 2);
    for (body, status) in [
        (call(format!(r#""messages":[{}0]"#, fill(r#"{"a":0},"#))), 401),
        (call(format!(r#""messages":{nested}"#)), 401),
        (call(format!(r#""messages":{}"#, fill("["))), 400),
        (call(format!(r#"{}"a":0"#, fill(r#""":0,"#))), 401),
        (call(format!(r#"{}"a":0"#, fill(r#""rid":0,"#))), 401),
        (call(format!(r#""stream_options":{{{}"a":0}}"#, fill(r#""a":0,"#))), 401),
        (call(format!(r#""\n{}":0"#, fill("ΐ"))), 401),
        (format!(r#""{}""#, fill("\u{7f}")), 400),
    ] {
        // Peak memory never falls, so each body gets a new proxy.
        let proxy = ProxyFixture::start(LIMIT).await;
        let send = async |body: String| {
            let request = http_client().post(format!("{}{CHAT}", proxy.url)).bearer_auth(key(1));
            request.body(body).send().await.unwrap().status()
        };
        let peak = || {
            let status = std::fs::read_to_string(format!("/proc/{}/status", proxy.process.0.id()));
            let status = status.unwrap();
            let kib = status.split("VmHWM:").nth(1).unwrap().split_whitespace().next().unwrap();
            kib.parse::<usize>().unwrap() * 1024
        };
        assert_eq!(send(stream_request().to_string()).await, 401);
        let before = peak();
        assert_eq!(send(body.clone()).await, status, "{body:.70}");
        let taken = peak() - before;
        assert!(taken <= 3 * SIZE, "{taken} bytes for {body:.70}");
    }
}
