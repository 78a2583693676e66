//! How many tokens a call reserves, and how much memory scanning its body uses.

use std::sync::atomic::Ordering::SeqCst;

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
        (r#""prompt": "abcdefghi", "max_tokens": 0"#, 3),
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
async fn call_with_no_maximum_reserves_the_default_output_unless_it_generates_nothing() {
    let proxy = ProxyFixture::with_flags(LIMIT, &["--reserve-output", "2000"]).await;
    for (members, tokens) in [
        (r#""prompt": "abcdefghi""#, 2003),
        (r#""max_tokens": null"#, 2001),
        (r#""n_predict": -1"#, 2001),
        (r#""n": 3"#, 6001),
    ] {
        assert_eq!(reserved(&proxy, members).await, tokens, "{members}");
    }
    for (path, tokens) in [
        ("/v1/completions", 2001),
        ("/v1/responses", 2001),
        ("/v1/messages", 2001),
        ("/v1/embeddings", 1),
        ("/v1/messages/count_tokens", 0),
    ] {
        let response = proxy.post(path, json!({"model": MODEL})).await;
        let left = &response.headers()["x-ratelimit-remaining-tokens"];
        assert_eq!(left, &(LIMIT - tokens).to_string(), "{path}");
        proxy.wait_for_usage(0).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_calls_with_no_maximum_are_held_to_the_token_limit() {
    let proxy = ProxyFixture::start(5000).await;
    proxy.stream(&[&text_event("a"), WAIT, &final_events()]);
    let body = json!({"model": MODEL, "stream": true, "prompt": "Hi"});
    let responses = futures_util::future::join_all((0..20).map(|_| proxy.post(CHAT, &body))).await;
    let statuses = sorted(responses.iter().map(|response| response.status().as_u16()));
    assert_eq!(statuses, [["200"; 4].as_slice(), &["429"; 16]].concat());
    assert_eq!(proxy.used(MODEL), 4 * 1025);
}

#[tokio::test(flavor = "multi_thread")]
async fn prompt_is_reserved_alone_if_the_default_output_can_never_fit() {
    let proxy = ProxyFixture::start(100).await;
    let limits = format!("--model {MODEL} --limit tokens/day=100 --limit requests/day=50");
    proxy.dev.shell.run(&format!("group update {} {limits}", proxy.dev.group)).exits(0);
    proxy.stream(&[&text_event("a"), &final_events()]);
    let call = |bytes| json!({"model": MODEL, "stream": true, "prompt": "x".repeat(bytes)});
    let served = proxy.post(CHAT, call(40)).await;
    let left = ["x-ratelimit-remaining-requests", "x-ratelimit-remaining-tokens"];
    assert_eq!(left.map(|name| &served.headers()[name]), ["49", "90"]);
    served.text().await.unwrap();
    assert_eq!(proxy.logged_charge(0).await, json!([200, 7, 3, 5, false]));
    proxy.wait_for_usage(12).await;
    let logged =
        |line: &Value| json!([line["code"], line["customer"], line["model"], line["cause"]]);
    assert_eq!(
        Vec::from_iter(proxy.log().iter().map(logged)),
        [json!(["OK", "sample", MODEL, null])]
    );

    let refusal = proxy.post(CHAT, call(404)).await.text().await.unwrap();
    assert!(refusal.contains("It needs 101 tokens, all for its prompt. Shorten"), "{refusal}");
    assert_eq!(proxy.logged_charge(1).await, json!([429, 0, 0, 0, false]));

    // Keyward goes down between the two verify requests.
    let proxy = ProxyFixture::start(100).await;
    let hold = proxy.keyward_faults.hold.write().await;
    let (response, ()) = tokio::join!(proxy.post(CHAT, call(40)), async {
        proxy.keyward_faults.arrived.notified().await;
        proxy.keyward_is_down.store(true, SeqCst);
        drop(hold);
    });
    assert_eq!(response.status(), 503);
    assert_eq!(proxy.logged_charge(0).await, json!([503, 0, 0, 0, false]));
    let line = &proxy.log()[0];
    assert_eq!(
        json!([line["code"], line["customer"], line["model"]]),
        json!(["UNAVAILABLE", null, null])
    );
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
        let members = format!(r#""max_tokens": 0, "messages": [{{"content": [{parts}]}}]"#);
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
        "Request is too large for the limit: 100 tokens per day (the account's limit). It needs 210 tokens: 10 for its \
         prompt and 200 for its answer. Lower max_output_tokens to 90, or shorten the prompt"
    );
    let advised = proxy.post(CHAT, call(90)).await;
    assert_eq!(advised.status(), 200);
    assert_eq!(
        message(proxy.post(CHAT, call(90)).await).await,
        "Usage limit exceeded: 100 tokens per day (the account's limit)"
    );
}

#[cfg(target_os = "linux")]
#[tokio::test(flavor = "multi_thread")]
async fn body_of_any_shape_uses_at_most_three_times_its_size_in_memory() {
    const SIZE: usize = 8 * 1024 * 1024;
    let fill = |part: &str| part.repeat(SIZE / part.len());
    let call = |members: String| format!(r#"{{"model":"other","stream":true,{members}}}"#);
    let nested = "[".repeat(SIZE / 2) + &"]".repeat(SIZE / 2);
    for (body, status) in [
        (call(format!(r#""messages":[{}0]"#, fill(r#"{"a":0},"#))), 403),
        (call(format!(r#""messages":{nested}"#)), 403),
        (call(format!(r#""messages":{}"#, fill("["))), 400),
        (call(format!(r#"{}"a":0"#, fill(r#""":0,"#))), 403),
        (call(format!(r#"{}"a":0"#, fill(r#""rid":0,"#))), 403),
        (call(format!(r#""stream_options":{{{}"a":0}}"#, fill(r#""a":0,"#))), 403),
        (call(format!(r#""\n{}":0"#, fill("ΐ"))), 403),
        (format!(r#""{}""#, fill("\u{7f}")), 400),
    ] {
        // Peak memory never falls, so each body gets a new proxy.
        let proxy = ProxyFixture::start(LIMIT).await;
        let send = async |body: String| {
            let request =
                http_client().post(format!("{}{CHAT}", proxy.url)).bearer_auth(&proxy.key);
            request.body(body).send().await.unwrap().status()
        };
        let peak = || {
            let status = std::fs::read_to_string(format!("/proc/{}/status", proxy.process.0.id()));
            let status = status.unwrap();
            let kib = status.split("VmHWM:").nth(1).unwrap().split_whitespace().next().unwrap();
            kib.parse::<usize>().unwrap() * 1024
        };
        assert_eq!(send(call(r#""a":0"#.to_owned())).await, 403);
        let before = peak();
        assert_eq!(send(body.clone()).await, status, "{body:.70}");
        let taken = peak() - before;
        assert!(taken <= 3 * SIZE, "{taken} bytes for {body:.70}");
    }
}
