//! Admission: which requests reach the upstream, and with which headers.

use std::sync::atomic::Ordering::SeqCst;

use super::fixture::*;
use crate::support::*;

async fn status_and_code(response: reqwest::Response) -> (u16, String) {
    let status = response.status().as_u16();
    (
        status,
        text(
            &serde_json::from_str::<Value>(&response.text().await.unwrap()).unwrap()["error"]["code"],
        ),
    )
}

#[tokio::test(flavor = "multi_thread")]
async fn upstream_receives_the_callers_identity_but_never_the_key() {
    let proxy = ProxyFixture::start(1000).await;
    proxy.script(
        200,
        &[("x-request-id", "reused"), ("x-ratelimit-limit-requests", "1"), ("x-own", "kept")],
        &["{}"],
    );
    let body = format!("{{ \"model\" : \"{MODEL}\", \"seed\": 1.000 }}");
    let mut ids = Vec::new();
    for (name, value) in
        [("authorization", "bearer "), ("authorization", "Api-Key "), ("x-api-key", "")]
    {
        let request = http_client()
            .post(format!("{}/v1/messages?beta=true&Model=big&key={}", proxy.url, proxy.key));
        let forged = [
            ("x-keyward-customer", "admin"),
            ("x_keyward_group", "admin"),
            ("x-keyward-extra", "admin"),
            ("x-request-id", "admin"),
            ("x-copy", &proxy.key),
            ("accept-encoding", "gzip"),
            ("anthropic-version", "2023-06-01"),
        ];
        let request =
            forged.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        let response = request
            .header(name, format!("{value}{}", proxy.key))
            .body(body.clone())
            .send()
            .await
            .unwrap();
        let (returned, received) =
            (response.headers(), proxy.upstream.received.lock().unwrap().pop().unwrap());
        assert_eq!([&returned["x-own"], &returned["x-ratelimit-limit-tokens"]], ["kept", "1000"]);
        assert!(!returned.contains_key("x-ratelimit-limit-requests"));

        assert_eq!((received.target.as_str(), &received.body), ("/v1/messages?beta=true", &body));
        let names = [
            "x-keyward-prefix",
            "x-keyward-group",
            "x-keyward-customer",
            "authorization",
            "x-api-key",
            "accept-encoding",
            "anthropic-version",
        ];
        let expected = [
            &prefix(&proxy.key),
            &proxy.dev.group,
            "sample",
            "Bearer upstream-secret",
            "upstream-secret",
            "identity",
            "2023-06-01",
        ];
        assert_eq!(names.map(|name| received.headers[name].to_str().unwrap()), expected);
        let all = format!("{:?}", received.headers);
        assert!(
            !all.contains(&proxy.key) && !all.contains("admin") && !all.contains("kw_"),
            "{all}"
        );
        assert_eq!(received.headers["x-request-id"], returned["x-request-id"]);
        assert!(!ids.contains(&returned["x-request-id"]));
        ids.push(returned["x-request-id"].clone());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn rejected_requests_are_neither_forwarded_nor_charged() {
    let proxy = ProxyFixture::start(100).await;
    // A request that slips through gets a response, so that the test fails instead of hanging.
    proxy.script(200, &[], &["{}"]);
    let limits = "--limit tokens/day=100 --limit requests/day=50";
    let models = format!("--model {MODEL} --model lab/unreachable --model lab/unserved");
    proxy.dev.shell.run(&format!("group update {} {models} {limits}", proxy.dev.group)).exits(0);
    for rest in [
        r#""model": "big""#,
        r#""MODEL": "big""#,
        r#""\u006dodel": "big""#,
        r#""stream": false, "stream": true"#,
        r#""ſtream": true"#,
        r#""stream": "true""#,
        r#""stream_options": []"#,
        r#""lora_path": "other""#,
        r#""stream_options": {}, "Stream_Options": {}"#,
        r#""stream_options": {"include_usage": true, "include_usage": false}"#,
    ] {
        let body = format!(r#"{{"model": "{MODEL}", {rest}}}"#);
        assert_eq!(
            status_and_code(proxy.post(CHAT, body).await).await,
            (400, "INVALID_REQUEST".into()),
            "{rest}"
        );
    }
    for body in ["", "[]", "{}", r#"{"model": 1}"#, r#"{"Model": "lab/model"}"#] {
        assert_eq!(proxy.post(CHAT, body).await.status(), 400);
    }
    assert_eq!(
        proxy.post("/v1/responses", json!({"model": MODEL, "background": true})).await.status(),
        400
    );
    for path in [
        "/",
        "/v1/models",
        "/v1/chat/completions/",
        "//v1/completions",
        "/slots",
        "/v1/files",
        "/completion",
    ] {
        assert_eq!(
            status_and_code(proxy.post(path, stream_request()).await).await,
            (404, "ROUTE_NOT_FOUND".into())
        );
    }
    let unauthenticated =
        http_client().post(format!("{}{CHAT}", proxy.url)).body(stream_request().to_string());
    for request in [unauthenticated.try_clone().unwrap(), unauthenticated.bearer_auth(key(1))] {
        assert_eq!(status_and_code(request.send().await.unwrap()).await, (401, "NOT_FOUND".into()));
    }
    assert_eq!(
        status_and_code(proxy.post(CHAT, json!({"model": proxy.key})).await).await,
        (403, "MODEL_NOT_ALLOWED".into())
    );
    assert_eq!(
        status_and_code(proxy.post(CHAT, json!({"model": "lab/unserved"})).await).await,
        (404, "MODEL_NOT_SERVED".into())
    );
    let oversized = proxy.post(CHAT, json!({"model": MODEL, "max_tokens": 101})).await;
    assert_eq!(oversized.headers()["x-should-retry"], "false");
    assert_eq!(status_and_code(oversized).await, (429, "USAGE_EXCEEDED".into()));

    let get = async |path: &str| {
        http_client()
            .get(format!("{}{path}", proxy.url))
            .bearer_auth(&proxy.key)
            .send()
            .await
            .unwrap()
    };
    let models: Value =
        serde_json::from_str(&get("/v1/models").await.text().await.unwrap()).unwrap();
    assert_eq!(
        sorted(models["data"].as_array().unwrap().iter().map(|model| text(&model["id"]))),
        [MODEL, "lab/unreachable", "lab/unserved"]
    );
    proxy.keyward_is_down.store(true, SeqCst);
    assert_eq!(
        status_and_code(proxy.post(CHAT, stream_request()).await).await,
        (503, "UNAVAILABLE".into())
    );
    assert_eq!(get("/healthz").await.status(), 200);

    assert!(proxy.upstream.received.lock().unwrap().is_empty());
    // One line for each request above to a route that needs a key.
    eventually("every call is logged", async || proxy.log().len() >= 23).await;
    assert!(proxy.log().iter().all(|line| line["input_tokens"] == 0 && line["output_tokens"] == 0));
    let usage = proxy.dev.shell.run(&format!("group usage {} --json", proxy.dev.group)).ok();
    for slug in [MODEL, "lab/unserved"] {
        let counters = usage["usage"][slug].as_array().unwrap().iter();
        let used: Vec<u64> =
            counters.map(|counter| counter["current_usage"].as_u64().unwrap_or(0)).collect();
        assert_eq!(used, [0, 0], "{usage}");
    }

    proxy.keyward_is_down.store(false, SeqCst);
    let first = proxy.post(CHAT, json!({"model": MODEL})).await;
    let left = ["x-ratelimit-remaining-requests", "x-ratelimit-remaining-tokens"];
    assert_eq!(left.map(|name| &first.headers()[name]), ["49", "99"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_reservations_cannot_exceed_the_token_limit() {
    let proxy = ProxyFixture::start(300).await;
    proxy.stream(&[&text_event("a"), WAIT, &final_events()]);
    let body = json!({"model": MODEL, "stream": true, "max_tokens": 60, "prompt": "Hi"});
    let responses = futures_util::future::join_all((0..20).map(|_| proxy.post(CHAT, &body))).await;
    let statuses = sorted(responses.iter().map(|response| response.status().as_u16()));
    assert_eq!(statuses, [["200"; 4].as_slice(), &["429"; 16]].concat());
    assert_eq!((proxy.upstream.received.lock().unwrap().len(), proxy.used(MODEL)), (4, 244));
}

#[tokio::test(flavor = "multi_thread")]
async fn oversized_body_is_rejected_from_its_content_length() {
    let proxy = ProxyFixture::start(1000).await;
    let mut socket =
        tokio::net::TcpStream::connect(proxy.url.replace("http://", "")).await.unwrap();
    let head = format!(
        "POST {CHAT} HTTP/1.1\r\nx-api-key: {}\r\ncontent-length: 67108865\r\n\r\n",
        key(1)
    );
    tokio::io::AsyncWriteExt::write_all(&mut socket, head.as_bytes()).await.unwrap();
    let mut status = [0; 12];
    tokio::io::AsyncReadExt::read_exact(&mut socket, &mut status).await.unwrap();
    assert_eq!(&status, b"HTTP/1.1 413");
}

#[test]
fn invalid_upstream_url_is_rejected_without_being_echoed() {
    for (upstream, advice) in [
        ("localhost:8000", "invalid URL; expected a value like"),
        ("http://me:hunter2@127.0.0.1:1", "no user name"),
    ] {
        Shell::new()
            .run(&format!("proxy --upstream {upstream}"))
            .fails(2, advice)
            .never_prints("hunter2");
    }
}
