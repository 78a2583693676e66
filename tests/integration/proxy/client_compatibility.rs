//! What browsers, and clients that were written for other gateways, send and read.

use reqwest::Method;

use super::fixture::*;
use crate::support::*;

const PAGE: &str = "https://app.example";
const COUNT: &str = "/v1/messages/count_tokens";

async fn body(response: reqwest::Response) -> Value {
    serde_json::from_str(&response.text().await.unwrap()).unwrap()
}

async fn get(rig: &Rig, path: &str) -> reqwest::Response {
    http().get(format!("{}{path}", rig.url)).bearer_auth(&rig.key).send().await.unwrap()
}

fn keyless(rig: &Rig) -> reqwest::RequestBuilder {
    http().post(format!("{}{CHAT}", rig.url)).body(streamed().to_string())
}

async fn preflight(rig: &Rig, origin: &str) -> reqwest::Response {
    let request = http().request(Method::OPTIONS, format!("{}{CHAT}", rig.url));
    let request = request
        .header("origin", origin)
        .header("access-control-request-method", "POST")
        .header("access-control-request-headers", "authorization,x-stainless-os");
    request.send().await.unwrap()
}

fn values<'a>(response: &'a reqwest::Response, name: &str) -> Vec<&'a str> {
    response.headers().get_all(name).iter().map(|value| value.to_str().unwrap()).collect()
}

fn last_target(upstream: &Upstream) -> String {
    upstream.seen.lock().unwrap().last().unwrap().target.clone()
}

#[tokio::test(flavor = "multi_thread")]
async fn every_route_works_without_v1() {
    let rig = Rig::start(1000).await;
    rig.script(200, &[], &["{}"]);
    for path in [
        "/chat/completions",
        "/completions",
        "/embeddings",
        "/responses",
        "/messages?beta=true",
        "/messages/count_tokens",
    ] {
        assert_eq!(rig.post(path, json!({"model": MODEL})).await.status(), 200, "{path}");
        assert_eq!(last_target(&rig.upstream), format!("/v1{path}"));
    }
    for path in ["/models", "/models/lab/model"] {
        assert_eq!(get(&rig, path).await.status(), 200, "{path}");
    }
    for path in ["/v1/v1/completions", "/v1completions", "/v2/completions"] {
        assert_eq!(rig.post(path, streamed()).await.status(), 404, "{path}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn azures_and_litellms_headers_hold_a_key_and_never_go_upstream() {
    let rig = Rig::start(1000).await;
    rig.script(200, &[], &["{}"]);
    for name in ["api-key", "x-litellm-api-key"] {
        for request in [
            keyless(&rig).header(name, &rig.key),
            keyless(&rig).header(name, format!("Bearer {}", rig.key)),
            keyless(&rig).header(name, "another").bearer_auth(&rig.key),
        ] {
            assert_eq!(request.send().await.unwrap().status(), 200, "{name}");
            let seen = rig.upstream.seen.lock().unwrap().pop().unwrap();
            assert!(!seen.headers.contains_key(name), "{name}");
        }
        assert_eq!(keyless(&rig).header(name, key(1)).send().await.unwrap().status(), 401);
        let flags = format!("proxy --upstream http://127.0.0.1:1 --pass {name}");
        Shell::new().run(&flags).fails(2, "never passes");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_listed_origin_may_call_and_read_answers_and_refusals() {
    let flags = ["--cors-origin", "https://other.example", "--cors-origin", PAGE];
    let rig = Rig::with_flags(1000, &flags).await;
    let allowed = preflight(&rig, PAGE).await;
    assert_eq!(allowed.status(), 200);
    assert_eq!(values(&allowed, "access-control-allow-origin"), [PAGE]);
    assert_eq!(values(&allowed, "access-control-allow-headers"), ["authorization,x-stainless-os"]);
    assert!(rig.upstream.seen.lock().unwrap().is_empty());
    assert_eq!(rig.billed(0).await, json!([200, 0, 0, 0, false]));

    rig.script(200, &[("vary", "accept")], &["{}"]);
    for (request, status) in [
        (rig.request(CHAT, streamed()), 200),
        (keyless(&rig), 401),
        (rig.request("/v1/files", ""), 404),
        (rig.request(CHAT, json!({"model": MODEL, "max_tokens": 1001})), 429),
    ] {
        let response = request.header("origin", PAGE).send().await.unwrap();
        assert_eq!(response.status(), status);
        assert_eq!(values(&response, "access-control-allow-origin"), [PAGE]);
        assert!(values(&response, "vary").concat().contains("origin"));
        let exposed = values(&response, "access-control-expose-headers").join(",");
        for name in response.headers().keys().map(|name| name.as_str()) {
            let is_for_page =
                ["ratelimit", "request-id", "retry"].iter().any(|it| name.contains(it));
            assert!(!is_for_page || exposed.split(',').any(|listed| listed == name), "{name}");
        }
    }
    assert!(!rig.upstream.seen.lock().unwrap()[0].headers.contains_key("origin"));

    let stranger = preflight(&rig, "https://app.example.net").await;
    assert!(values(&stranger, "access-control-allow-origin").is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn only_the_flag_says_which_origins_are_allowed() {
    let open =
        [("access-control-allow-origin", PAGE), ("access-control-allow-credentials", "true")];
    for (flags, preflight_status, allowed) in [
        ([].as_slice(), 404, [].as_slice()),
        (&["--cors-origin", "https://other.example"], 200, &[]),
        (&["--cors-origin", "https://other.example", "--cors-origin", "*"], 200, &["*"]),
    ] {
        let rig = Rig::with_flags(1000, flags).await;
        rig.script(200, &open, &["{}"]);
        let response = rig.request(CHAT, streamed()).header("origin", PAGE).send().await.unwrap();
        assert_eq!(values(&response, "access-control-allow-origin"), allowed);
        assert!(values(&response, "access-control-allow-credentials").is_empty());
        assert_eq!(preflight(&rig, PAGE).await.status(), preflight_status);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_model_is_the_lists_entry_or_a_404() {
    let rig = Rig::start(1000).await;
    let list = body(get(&rig, "/v1/models").await).await;
    let entry = list["data"].as_array().unwrap().iter().find(|it| it["id"] == MODEL).unwrap();
    for path in ["/v1/models/lab/model", "/v1/models/lab%2Fmodel"] {
        assert_eq!(&body(get(&rig, path).await).await, entry);
    }
    for id in ["lab/other", "lab", "", "%FF", &rig.key] {
        let response = get(&rig, &format!("/v1/models/{id}")).await;
        assert_eq!(response.status(), 404);
        assert_eq!(body(response).await["error"]["code"], "MODEL_NOT_FOUND");
    }
    let stranger = http().get(format!("{}/v1/models/{MODEL}", rig.url)).bearer_auth(key(1));
    assert_eq!(stranger.send().await.unwrap().status(), 401);
    // Reading the log checks that it holds no key.
    eventually("every call is logged", async || rig.log().len() >= 9).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn counting_tokens_costs_a_request_and_no_tokens_and_is_not_recorded() {
    let rig = Rig::start(100).await;
    let limits = format!("--model {MODEL} --limit tokens/day=100 --limit requests/day=50");
    rig.dev.shell.run(&format!("group update {} {limits}", rig.dev.group)).exits(0);
    rig.script(200, &[], &[r#"{"input_tokens": 250}"#]);
    let messages = json!([{"role": "user", "content": "x".repeat(1000)}]);
    let counted = rig.post(COUNT, json!({"model": MODEL, "messages": messages})).await;
    assert_eq!(values(&counted, "x-ratelimit-remaining-requests"), ["49"]);
    assert_eq!(body(counted).await, json!({"input_tokens": 250}));
    assert_eq!(rig.upstream.seen.lock().unwrap()[0].headers["x-api-key"], "upstream-secret");
    assert_eq!(rig.billed(0).await, json!([200, 0, 0, 0, false]));
    assert_eq!(rig.post(COUNT, json!({"model": "lab/other"})).await.status(), 403);

    rig.stream(&[&piece("a"), &ending()]);
    rig.post(CHAT, streamed()).await.text().await.unwrap();
    rig.settles_at(12).await;
    let recorded = || rig.dev.shell.run("usage --json").ok()["items"][0].clone();
    eventually("the chat is recorded", async || recorded()["total_tokens"] == 12).await;
    assert_eq!(recorded()["requests"], 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn anthropics_sdks_find_a_refusals_type_a_request_id_and_a_models_fields() {
    let rig = Rig::start(1000).await;
    rig.script(200, &[("request-id", "the-upstreams")], &["{}"]);
    let answer = rig.post("/v1/messages", json!({"model": MODEL})).await;
    let refusal = rig.post("/v1/messages", json!({"model": "lab/other"})).await;
    for response in [&answer, &refusal] {
        assert_eq!(values(response, "request-id"), [&response.headers()["x-request-id"]]);
    }
    let error = json!({
        "type": "permission_error",
        "code": "MODEL_NOT_ALLOWED",
        "message": "This API key may not use this model",
    });
    assert_eq!(body(refusal).await, json!({"type": "error", "error": error}));

    let list = body(get(&rig, "/v1/models").await).await;
    let id = &list["data"][0]["id"];
    let entry = json!({
        "id": id, "object": "model", "created": 0, "owned_by": "keyward", "type": "model",
        "display_name": id, "created_at": "1970-01-01T00:00:00Z", "lifecycle": "active",
    });
    assert_eq!(list["data"][0], entry);
    assert_eq!((&list["has_more"], &list["first_id"]), (&json!(false), id));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_closing_error_on_responses_is_numbered_and_has_both_shapes() {
    let rig = Rig::start(1000).await;
    let delta = |number: u64| {
        data(json!({"type": "response.output_text.delta", "delta": "a", "sequence_number": number}))
    };
    rig.stream(&[&delta(0), ": ping\n\n", &delta(1), BREAK]);
    let events = rig.post("/v1/responses", streamed()).await.text().await.unwrap();
    let last: Value = serde_json::from_str(events.rsplit("data: ").next().unwrap()).unwrap();
    assert_eq!((&last["type"], &last["sequence_number"]), (&json!("error"), &json!(2)));
    for error in [&last, &last["error"]] {
        assert_eq!(error["code"], "UPSTREAM_FAILED");
        assert_eq!(error["message"], "The model server broke off its answer");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upstream_url_that_ends_in_a_version_is_a_base_url() {
    let echo = axum::Router::new().fallback(async |uri: axum::http::Uri| uri.to_string());
    let server = serve(echo).await;
    for (given, base) in [
        ("/api/paas/v4", "/api/paas/v4"),
        ("/v1/", "/v1"),
        ("/v1beta2", "/v1beta2"),
        ("/v2/vllm", "/v2/vllm/v1"),
        ("/v100s", "/v100s/v1"),
    ] {
        let rig = Rig::with_flags(1000, &["--upstream", &format!("{server}{given}")]).await;
        let reply = rig.post(CHAT, json!({"model": "lab/unserved"})).await;
        assert_eq!(reply.text().await.unwrap(), format!("{base}/chat/completions"));
    }
}
