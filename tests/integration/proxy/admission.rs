//! What reaches the upstream, and what does not.

use std::sync::atomic::Ordering::SeqCst;

use super::fixture::*;
use crate::support::*;

async fn refusal(response: reqwest::Response) -> (u16, String) {
    let status = response.status().as_u16();
    (
        status,
        text(
            &serde_json::from_str::<Value>(&response.text().await.unwrap()).unwrap()["error"]["code"],
        ),
    )
}

#[tokio::test(flavor = "multi_thread")]
async fn the_upstream_learns_the_caller_and_never_the_key() {
    let rig = Rig::start(1000).await;
    rig.script(
        200,
        &[("x-request-id", "reused"), ("x-ratelimit-limit-requests", "1"), ("x-own", "kept")],
        &["{}"],
    );
    let body = format!("{{ \"model\" : \"{MODEL}\", \"seed\": 1.000 }}");
    let mut ids = Vec::new();
    for (name, value) in
        [("authorization", "bearer "), ("authorization", "Api-Key "), ("x-api-key", "")]
    {
        let request =
            http().post(format!("{}/v1/messages?beta=true&Model=big&key={}", rig.url, rig.key));
        let forged = [
            ("x-keyward-customer", "admin"),
            ("x_keyward_group", "admin"),
            ("x-keyward-extra", "admin"),
            ("x-request-id", "admin"),
            ("x-copy", &rig.key),
            ("accept-encoding", "gzip"),
            ("anthropic-version", "2023-06-01"),
        ];
        let request =
            forged.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        let response = request
            .header(name, format!("{value}{}", rig.key))
            .body(body.clone())
            .send()
            .await
            .unwrap();
        let (shown, seen) = (response.headers(), rig.upstream.seen.lock().unwrap().pop().unwrap());
        assert_eq!([&shown["x-own"], &shown["x-ratelimit-limit-tokens"]], ["kept", "1000"]);
        assert!(!shown.contains_key("x-ratelimit-limit-requests"));

        assert_eq!((seen.target.as_str(), &seen.body), ("/v1/messages?beta=true", &body));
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
            &prefix(&rig.key),
            &rig.dev.group,
            "sample",
            "Bearer upstream-secret",
            "upstream-secret",
            "identity",
            "2023-06-01",
        ];
        assert_eq!(names.map(|name| seen.headers[name].to_str().unwrap()), expected);
        let all = format!("{:?}", seen.headers);
        assert!(!all.contains(&rig.key) && !all.contains("admin") && !all.contains("kw_"), "{all}");
        assert_eq!(seen.headers["x-request-id"], shown["x-request-id"]);
        assert!(!ids.contains(&shown["x-request-id"]));
        ids.push(shown["x-request-id"].clone());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_that_is_refused_reaches_the_upstream_or_costs_anything() {
    let rig = Rig::start(100).await;
    // A call that slips through is answered, so that the test fails and does not hang.
    rig.script(200, &[], &["{}"]);
    let limits = "--limit tokens/day=100 --limit requests/day=50";
    let models = format!("--model {MODEL} --model lab/unreachable --model lab/unserved");
    rig.dev.shell.run(&format!("group update {} {models} {limits}", rig.dev.group)).exits(0);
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
            refusal(rig.post(CHAT, body).await).await,
            (400, "INVALID_REQUEST".into()),
            "{rest}"
        );
    }
    for body in ["", "[]", "{}", r#"{"model": 1}"#, r#"{"Model": "lab/model"}"#] {
        assert_eq!(rig.post(CHAT, body).await.status(), 400);
    }
    assert_eq!(
        rig.post("/v1/responses", json!({"model": MODEL, "background": true})).await.status(),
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
            refusal(rig.post(path, streamed()).await).await,
            (404, "ROUTE_NOT_FOUND".into())
        );
    }
    let stranger = http().post(format!("{}{CHAT}", rig.url)).body(streamed().to_string());
    for request in [stranger.try_clone().unwrap(), stranger.bearer_auth(key(1))] {
        assert_eq!(refusal(request.send().await.unwrap()).await, (401, "NOT_FOUND".into()));
    }
    assert_eq!(
        refusal(rig.post(CHAT, json!({"model": rig.key})).await).await,
        (403, "MODEL_NOT_ALLOWED".into())
    );
    assert_eq!(
        refusal(rig.post(CHAT, json!({"model": "lab/unserved"})).await).await,
        (404, "MODEL_NOT_SERVED".into())
    );
    let hopeless = rig.post(CHAT, json!({"model": MODEL, "max_tokens": 101})).await;
    assert_eq!(hopeless.headers()["x-should-retry"], "false");
    assert_eq!(refusal(hopeless).await, (429, "USAGE_EXCEEDED".into()));

    let get = async |path: &str| {
        http().get(format!("{}{path}", rig.url)).bearer_auth(&rig.key).send().await.unwrap()
    };
    let models: Value =
        serde_json::from_str(&get("/v1/models").await.text().await.unwrap()).unwrap();
    assert_eq!(
        sorted(models["data"].as_array().unwrap().iter().map(|model| text(&model["id"]))),
        [MODEL, "lab/unreachable", "lab/unserved"]
    );
    rig.is_down.store(true, SeqCst);
    assert_eq!(refusal(rig.post(CHAT, streamed()).await).await, (503, "UNAVAILABLE".into()));
    assert_eq!(get("/healthz").await.status(), 200);

    assert!(rig.upstream.seen.lock().unwrap().is_empty());
    // One line for each request above to a route that needs a key.
    eventually("every call is logged", async || rig.log().len() >= 23).await;
    assert!(rig.log().iter().all(|line| line["input_tokens"] == 0 && line["output_tokens"] == 0));
    let usage = rig.dev.shell.run(&format!("group usage {} --json", rig.dev.group)).ok();
    for slug in [MODEL, "lab/unserved"] {
        let counters = usage["usage"][slug].as_array().unwrap().iter();
        let used: Vec<u64> = counters.map(|it| it["current_usage"].as_u64().unwrap_or(0)).collect();
        assert_eq!(used, [0, 0], "{usage}");
    }

    rig.is_down.store(false, SeqCst);
    let first = rig.post(CHAT, json!({"model": MODEL})).await;
    let left = ["x-ratelimit-remaining-requests", "x-ratelimit-remaining-tokens"];
    assert_eq!(left.map(|name| &first.headers()[name]), ["49", "99"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn of_20_streams_of_61_tokens_only_4_fit_into_300() {
    let rig = Rig::start(300).await;
    rig.stream(&[&piece("a"), WAIT, &ending()]);
    let body = json!({"model": MODEL, "stream": true, "max_tokens": 60, "prompt": "Hi"});
    let responses = futures_util::future::join_all((0..20).map(|_| rig.post(CHAT, &body))).await;
    let statuses = sorted(responses.iter().map(|response| response.status().as_u16()));
    assert_eq!(statuses, [["200"; 4].as_slice(), &["429"; 16]].concat());
    assert_eq!((rig.upstream.seen.lock().unwrap().len(), rig.used(MODEL)), (4, 244));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_body_that_is_too_large_is_refused_before_it_is_sent() {
    let rig = Rig::start(1000).await;
    let mut socket = tokio::net::TcpStream::connect(rig.url.replace("http://", "")).await.unwrap();
    let head = format!("POST {CHAT} HTTP/1.1\r\nx-api-key: k\r\ncontent-length: 67108865\r\n\r\n");
    tokio::io::AsyncWriteExt::write_all(&mut socket, head.as_bytes()).await.unwrap();
    let mut status = [0; 12];
    tokio::io::AsyncReadExt::read_exact(&mut socket, &mut status).await.unwrap();
    assert_eq!(&status, b"HTTP/1.1 413");
}

#[test]
fn a_wrong_upstream_is_named_without_being_quoted() {
    for (upstream, advice) in
        [("localhost:8000", "write it like"), ("http://me:hunter2@127.0.0.1:1", "no user name")]
    {
        Shell::new().run(&format!("proxy --upstream {upstream}")).fails(2, advice).hides("hunter2");
    }
}
