//! Compatibility with browsers (CORS), vendors' SDKs, and clients written for other gateways.

use reqwest::Method;

use super::fixture::*;
use crate::support::*;

const ORIGIN: &str = "https://app.example";
const COUNT_TOKENS: &str = "/v1/messages/count_tokens";

async fn body(response: reqwest::Response) -> Value {
    serde_json::from_str(&response.text().await.unwrap()).unwrap()
}

async fn get(proxy: &ProxyFixture, path: &str) -> reqwest::Response {
    http_client().get(format!("{}{path}", proxy.url)).bearer_auth(&proxy.key).send().await.unwrap()
}

fn request_without_key(proxy: &ProxyFixture) -> reqwest::RequestBuilder {
    http_client().post(format!("{}{CHAT}", proxy.url)).body(stream_request().to_string())
}

async fn preflight(proxy: &ProxyFixture, origin: &str) -> reqwest::Response {
    let request = http_client().request(Method::OPTIONS, format!("{}{CHAT}", proxy.url));
    let request = request
        .header("origin", origin)
        .header("access-control-request-method", "POST")
        .header("access-control-request-headers", "authorization,x-stainless-os");
    request.send().await.unwrap()
}

fn header_values<'a>(response: &'a reqwest::Response, name: &str) -> Vec<&'a str> {
    response.headers().get_all(name).iter().map(|value| value.to_str().unwrap()).collect()
}

fn last_target(upstream: &MockUpstream) -> String {
    upstream.received.lock().unwrap().last().unwrap().target.clone()
}

#[tokio::test(flavor = "multi_thread")]
async fn every_route_works_without_v1() {
    let proxy = ProxyFixture::start(1000).await;
    proxy.script(200, &[], &["{}"]);
    for path in [
        "/chat/completions",
        "/completions",
        "/embeddings",
        "/responses",
        "/messages?beta=true",
        "/messages/count_tokens",
    ] {
        assert_eq!(proxy.post(path, json!({"model": MODEL})).await.status(), 200, "{path}");
        assert_eq!(last_target(&proxy.upstream), format!("/v1{path}"));
    }
    for path in ["/models", "/models/lab/model"] {
        assert_eq!(get(&proxy, path).await.status(), 200, "{path}");
    }
    for path in ["/v1/v1/completions", "/v1completions", "/v2/completions"] {
        assert_eq!(proxy.post(path, stream_request()).await.status(), 404, "{path}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn azure_and_litellm_key_headers_are_accepted_and_never_forwarded() {
    let proxy = ProxyFixture::start(1000).await;
    proxy.script(200, &[], &["{}"]);
    for name in ["api-key", "x-litellm-api-key"] {
        for request in [
            request_without_key(&proxy).header(name, &proxy.key),
            request_without_key(&proxy).header(name, format!("Bearer {}", proxy.key)),
            request_without_key(&proxy).header(name, "another").bearer_auth(&proxy.key),
        ] {
            assert_eq!(request.send().await.unwrap().status(), 200, "{name}");
            let received = proxy.upstream.received.lock().unwrap().pop().unwrap();
            assert!(!received.headers.contains_key(name), "{name}");
        }
        assert_eq!(
            request_without_key(&proxy).header(name, key(1)).send().await.unwrap().status(),
            401
        );
        let flags = format!("proxy --upstream http://127.0.0.1:1 --pass {name}");
        Shell::new().run(&flags).fails(2, "is never forwarded");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn allowed_origin_can_read_successes_and_errors() {
    let flags = ["--cors-origin", "https://other.example", "--cors-origin", ORIGIN];
    let proxy = ProxyFixture::with_flags(1000, &flags).await;
    let allowed = preflight(&proxy, ORIGIN).await;
    assert_eq!(allowed.status(), 200);
    assert_eq!(header_values(&allowed, "access-control-allow-origin"), [ORIGIN]);
    assert_eq!(
        header_values(&allowed, "access-control-allow-headers"),
        ["authorization,x-stainless-os"]
    );
    assert!(proxy.upstream.received.lock().unwrap().is_empty());
    assert_eq!(proxy.logged_charge(0).await, json!([200, 0, 0, 0, false]));

    proxy.script(200, &[("vary", "accept")], &["{}"]);
    for (request, status) in [
        (proxy.request(CHAT, stream_request()), 200),
        (request_without_key(&proxy), 401),
        (proxy.request("/v1/files", ""), 404),
        (proxy.request(CHAT, json!({"model": MODEL, "max_tokens": 1001})), 429),
    ] {
        let response = request.header("origin", ORIGIN).send().await.unwrap();
        assert_eq!(response.status(), status);
        assert_eq!(header_values(&response, "access-control-allow-origin"), [ORIGIN]);
        assert!(header_values(&response, "vary").concat().contains("origin"));
        let exposed = header_values(&response, "access-control-expose-headers").join(",");
        for name in response.headers().keys().map(|name| name.as_str()) {
            let is_for_page =
                ["ratelimit", "request-id", "retry"].iter().any(|item| name.contains(item));
            assert!(!is_for_page || exposed.split(',').any(|listed| listed == name), "{name}");
        }
    }
    assert!(!proxy.upstream.received.lock().unwrap()[0].headers.contains_key("origin"));

    let unlisted = preflight(&proxy, "https://app.example.net").await;
    assert!(header_values(&unlisted, "access-control-allow-origin").is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn upstream_cors_headers_cannot_override_the_flag() {
    let open =
        [("access-control-allow-origin", ORIGIN), ("access-control-allow-credentials", "true")];
    for (flags, preflight_status, allowed) in [
        ([].as_slice(), 404, [].as_slice()),
        (&["--cors-origin", "https://other.example"], 200, &[]),
        (&["--cors-origin", "https://other.example", "--cors-origin", "*"], 200, &["*"]),
    ] {
        let proxy = ProxyFixture::with_flags(1000, flags).await;
        proxy.script(200, &open, &["{}"]);
        let response =
            proxy.request(CHAT, stream_request()).header("origin", ORIGIN).send().await.unwrap();
        assert_eq!(header_values(&response, "access-control-allow-origin"), allowed);
        assert!(header_values(&response, "access-control-allow-credentials").is_empty());
        assert_eq!(preflight(&proxy, ORIGIN).await.status(), preflight_status);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn get_model_returns_the_list_entry_or_404() {
    let proxy = ProxyFixture::start(1000).await;
    let list = body(get(&proxy, "/v1/models").await).await;
    let entry = list["data"].as_array().unwrap().iter().find(|item| item["id"] == MODEL).unwrap();
    for path in ["/v1/models/lab/model", "/v1/models/lab%2Fmodel"] {
        assert_eq!(&body(get(&proxy, path).await).await, entry);
    }
    for id in ["lab/other", "lab", "", "%FF", &proxy.key] {
        let response = get(&proxy, &format!("/v1/models/{id}")).await;
        assert_eq!(response.status(), 404);
        assert_eq!(body(response).await["error"]["code"], "MODEL_NOT_FOUND");
    }
    let unknown_key =
        http_client().get(format!("{}/v1/models/{MODEL}", proxy.url)).bearer_auth(key(1));
    assert_eq!(unknown_key.send().await.unwrap().status(), 401);
    // Reading the log checks that it holds no key.
    eventually("every call is logged", async || proxy.log().len() >= 9).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn counting_tokens_costs_a_request_and_no_tokens_and_is_not_recorded() {
    let proxy = ProxyFixture::start(100).await;
    let limits = format!("--model {MODEL} --limit tokens/day=100 --limit requests/day=50");
    proxy.dev.shell.run(&format!("group update {} {limits}", proxy.dev.group)).exits(0);
    proxy.script(200, &[], &[r#"{"input_tokens": 250}"#]);
    let messages = json!([{"role": "user", "content": "x".repeat(1000)}]);
    let counted = proxy.post(COUNT_TOKENS, json!({"model": MODEL, "messages": messages})).await;
    assert_eq!(header_values(&counted, "x-ratelimit-remaining-requests"), ["49"]);
    assert_eq!(body(counted).await, json!({"input_tokens": 250}));
    assert_eq!(proxy.upstream.received.lock().unwrap()[0].headers["x-api-key"], "upstream-secret");
    assert_eq!(proxy.logged_charge(0).await, json!([200, 0, 0, 0, false]));
    assert_eq!(proxy.post(COUNT_TOKENS, json!({"model": "lab/other"})).await.status(), 403);

    proxy.stream(&[&text_event("a"), &final_events()]);
    proxy.post(CHAT, stream_request()).await.text().await.unwrap();
    proxy.wait_for_usage(12).await;
    let recorded = || proxy.dev.shell.run("usage --json").ok()["items"][0].clone();
    eventually("the chat is recorded", async || recorded()["total_tokens"] == 12).await;
    assert_eq!(recorded()["requests"], 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn errors_request_ids_and_models_have_the_fields_anthropic_sdks_read() {
    let proxy = ProxyFixture::start(1000).await;
    proxy.script(200, &[("request-id", "the-upstreams")], &["{}"]);
    let answer = proxy.post("/v1/messages", json!({"model": MODEL})).await;
    let refusal = proxy.post("/v1/messages", json!({"model": "lab/other"})).await;
    for response in [&answer, &refusal] {
        assert_eq!(header_values(response, "request-id"), [&response.headers()["x-request-id"]]);
    }
    let error = json!({
        "type": "permission_error",
        "code": "MODEL_NOT_ALLOWED",
        "message": "This API key may not use this model",
    });
    assert_eq!(body(refusal).await, json!({"type": "error", "error": error}));

    let list = body(get(&proxy, "/v1/models").await).await;
    let id = &list["data"][0]["id"];
    let entry = json!({
        "id": id, "object": "model", "created": 0, "owned_by": "keyward", "type": "model",
        "display_name": id, "created_at": "1970-01-01T00:00:00Z", "lifecycle": "active",
    });
    assert_eq!(list["data"][0], entry);
    assert_eq!((&list["has_more"], &list["first_id"]), (&json!(false), id));
}

#[tokio::test(flavor = "multi_thread")]
async fn responses_error_event_has_a_sequence_number_and_both_error_formats() {
    let proxy = ProxyFixture::start(1000).await;
    let delta = |number: u64| {
        sse_event(
            json!({"type": "response.output_text.delta", "delta": "a", "sequence_number": number}),
        )
    };
    proxy.stream(&[&delta(0), ": ping\n\n", &delta(1), BREAK]);
    let events = proxy.post("/v1/responses", stream_request()).await.text().await.unwrap();
    let last: Value = serde_json::from_str(events.rsplit("data: ").next().unwrap()).unwrap();
    assert_eq!((&last["type"], &last["sequence_number"]), (&json!("error"), &json!(2)));
    for error in [&last, &last["error"]] {
        assert_eq!(error["code"], "UPSTREAM_FAILED");
        assert_eq!(error["message"], "The model server's response was interrupted");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn upstream_url_ending_in_a_version_is_used_as_the_base_url() {
    let echo = axum::Router::new().fallback(async |uri: axum::http::Uri| uri.to_string());
    let server = serve(echo).await;
    for (given, base) in [
        ("/api/paas/v4", "/api/paas/v4"),
        ("/v1/", "/v1"),
        ("/v1beta2", "/v1beta2"),
        ("/v2/vllm", "/v2/vllm/v1"),
        ("/v100s", "/v100s/v1"),
    ] {
        let proxy =
            ProxyFixture::with_flags(1000, &["--upstream", &format!("{server}{given}")]).await;
        let reply = proxy.post(CHAT, json!({"model": "lab/unserved"})).await;
        assert_eq!(reply.text().await.unwrap(), format!("{base}/chat/completions"));
    }
}
