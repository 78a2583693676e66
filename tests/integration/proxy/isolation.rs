//! Isolation between customers who share an upstream, and the `--pass` and `--isolate` flags.

use super::fixture::*;
use crate::support::*;

const RESPONSES: &str = "/v1/responses";
const CONTROL_HEADERS: [&str; 11] = [
    "x-conversation-id",
    "x_conversation_id",
    "x-vllm-priority",
    "x-override-rid",
    "x-data-parallel-rank",
    "x-smg-routing-key",
    "x-litellm-tags",
    "openai-organization",
    "openai-project",
    "anthropic-workspace-id",
    "cookie",
];
const ACCOUNT_HEADERS: [&str; 6] = [
    "openai-organization",
    "openai-project",
    "anthropic-organization-id",
    "set-cookie",
    "x-litellm-key-spend",
    "llm_provider-openai-organization",
];

async fn start(flags: &[&str]) -> ProxyFixture {
    let proxy = ProxyFixture::with_flags(100_000, flags).await;
    proxy.script(200, &[], &["{}"]);
    proxy
}

fn body_with(members: &str) -> String {
    format!(r#"{{"model":"{MODEL}",{members}}}"#)
}

fn last_request(proxy: &ProxyFixture) -> ReceivedRequest {
    proxy.upstream.received.lock().unwrap().pop().unwrap()
}

/// The body that the upstream gets.
async fn forwarded(proxy: &ProxyFixture, members: &str) -> String {
    assert_eq!(proxy.post(RESPONSES, body_with(members)).await.status(), 200, "{members}");
    last_request(proxy).body
}

async fn assert_rejected(proxy: &ProxyFixture, members: &str, field: &str) {
    let response = proxy.post(RESPONSES, body_with(members)).await;
    assert_eq!(response.status(), 400, "{members}");
    let message = response.text().await.unwrap();
    assert!(message.contains(&format!("{field} is not allowed")), "{message}");
    assert!(proxy.upstream.received.lock().unwrap().is_empty());
}

/// Sends the denylisted headers and two others in each direction. Returns those that reach the
/// upstream and those that reach the client.
async fn forwarded_headers(proxy: &ProxyFixture) -> [Vec<&'static str>; 2] {
    let mut up = [&CONTROL_HEADERS[..], &["anthropic-beta", "x-unknown"]].concat();
    let mut down = [&ACCOUNT_HEADERS[..], &["retry-after", "x-unknown"]].concat();
    proxy.script(200, &down.iter().map(|name| (*name, "1")).collect::<Vec<_>>(), &["{}"]);
    let request = proxy.request(RESPONSES, body_with(r#""input":"""#));
    let request = up.iter().fold(request, |request, name| request.header(*name, "1"));
    let (response, received) = (request.send().await.unwrap(), last_request(proxy));
    assert!(received.headers.contains_key("x-keyward-group"));
    assert!(response.headers().contains_key("x-ratelimit-remaining-tokens"));
    up.retain(|name| received.headers.contains_key(*name));
    down.retain(|name| response.headers().contains_key(*name));
    [up, down]
}

/// The query that the upstream gets.
async fn query(proxy: &ProxyFixture) -> String {
    let query = "beta=true&Priority=1&%6cora=a&autoload=1&model=big&other=1";
    proxy.post(&format!("{RESPONSES}?{query}"), body_with(r#""input":"""#)).await;
    last_request(proxy).target.split_once('?').unwrap().1.to_owned()
}

#[tokio::test(flavor = "multi_thread")]
async fn field_that_selects_another_model_is_rejected() {
    let proxy = start(&[]).await;
    for (members, field) in [
        (r#""lora_path":"other""#, "lora_path"),
        (r#""lora":[{"id":1,"scale":1}]"#, "lora"),
        (r#""lora":null,"LOR\u0041":[],"lora":null"#, "lora"),
        (r#""fallbacks":["big"]"#, "fallbacks"),
        (r#""tools":[{"name":"a"},{"type":"advisor","Mode\u006c":"big"}]"#, "own model"),
        (r#""input":[{"type":"additional_tools","tools":[{"model":"big"}]}]"#, "own model"),
    ] {
        assert_rejected(&proxy, members, field).await;
    }
    for harmless in [
        r#""lora_path":null"#,
        r#""tools":[{"name":"model","parameters":{"model":"a","properties":{"model":{}}}}]"#,
        r#""metadata":{"lora":"a","priority":1}"#,
        r#""previous_response_id":"resp_1","cache_salt":"mine""#,
    ] {
        assert_eq!(forwarded(&proxy, harmless).await, body_with(harmless));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn image_generation_is_rejected_unless_passed_and_then_charged() {
    let tool = r#""tools":[{"type":"web_search"},{"type":"image_generation"}]"#;
    let proxy = start(&["--pass", "model"]).await;
    for members in [
        tool,
        r#""Tools":[{"TYPE":"image\u005fgeneration","type":"function"}]"#,
        r#""input":[{"type":"additional_tools","tools":[{"type":"image_generation"}]}]"#,
    ] {
        assert_rejected(&proxy, members, "image_generation").await;
    }
    for harmless in [
        r#""tools":[{"type":"function","name":"image_generation"}]"#,
        r#""tools":[{"type":"function","parameters":{"type":"image_generation"}}]"#,
        r#""input":[{"tools":[],"content":[{"type":"image_generation"}]}]"#,
    ] {
        assert_eq!(forwarded(&proxy, harmless).await, body_with(harmless));
    }

    let proxy = start(&["--pass", "image_generation"]).await;
    let reply = json!({
        "usage": {"input_tokens": 2000, "output_tokens": 50},
        "tool_usage": {"image_gen": {"input_tokens": 40, "output_tokens": 4160}},
    });
    proxy.script(200, &[], &[&reply.to_string()]);
    proxy.post(RESPONSES, body_with(tool)).await.text().await.unwrap();
    assert_eq!(last_request(&proxy).body, body_with(tool));
    assert_eq!(proxy.logged_charge(0).await, json!([200, 2040, 0, 4210, false]));
    let with_model = r#""tools":[{"type":"image_generation","model":"big"}]"#;
    assert_rejected(&proxy, with_model, "own model").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn control_fields_are_stripped_and_the_rest_is_unchanged() {
    let proxy = start(&[]).await;
    let control = r#""rid":"a","request_id":"a","id_slot":0,"priority":-9,"service_tier":"priority",
        "speed":"fast","kv_transfer_params":{"remote_host":"a"},"background":true,"bootstrap_host":"a""#;
    let rest = r#""stream":true, "seed" : 1.000,"input":"\ud83d""#;
    let members = format!(r#""RID":1,{rest},{control},"\u0072id":2,"ſpeed":3,"rid":4"#);
    assert_eq!(forwarded(&proxy, &members).await, body_with(rest));
    assert_eq!(query(&proxy).await, "beta=true&other=1");
}

#[tokio::test(flavor = "multi_thread")]
async fn control_and_account_headers_are_not_forwarded() {
    let proxy = start(&[]).await;
    assert_eq!(
        forwarded_headers(&proxy).await,
        [["anthropic-beta", "x-unknown"], ["retry-after", "x-unknown"]]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn upstream_401_becomes_a_502_and_costs_no_tokens() {
    let proxy = start(&[]).await;
    proxy.script(401, &[("www-authenticate", "Bearer")], &["Incorrect API key: upstream-s***et"]);
    let response = proxy.post(CHAT, stream_request()).await;
    assert!(!response.headers().contains_key("www-authenticate"));
    assert_eq!(response.status(), 502);
    let body = response.text().await.unwrap();
    assert!(body.contains("UPSTREAM_FAILED") && !body.contains("Incorrect"), "{body}");
    assert_eq!(proxy.logged_charge(0).await, json!([502, 0, 0, 0, false]));
    assert_eq!(proxy.log()[0]["cause"], "the upstream rejected KEYWARD_UPSTREAM_KEY");
    proxy.wait_for_usage(0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn pass_flag_allows_only_the_given_names() {
    let names = ["priority", "lora_path", "model", "X-Vllm-Priority", "Set-Cookie"];
    let proxy = start(&names.map(|name| ["--pass", name]).concat()).await;
    let passed = r#""priority":1,"lora_path":"a","tools":[{"model":"big"}]"#;
    assert_eq!(forwarded(&proxy, &format!(r#"{passed},"rid":"a""#)).await, body_with(passed));
    assert_rejected(&proxy, r#""lora":[]"#, "lora").await;
    assert_eq!(proxy.post(CHAT, body_with(r#""model":"big""#)).await.status(), 400);
    assert_eq!(query(&proxy).await, "beta=true&Priority=1&other=1");
    let up = ["x-vllm-priority", "anthropic-beta", "x-unknown"];
    assert_eq!(forwarded_headers(&proxy).await, [up, ["set-cookie", "retry-after", "x-unknown"]]);
}

#[test]
fn pass_flag_rejects_reserved_and_malformed_names() {
    for (name, advice) in [
        ("Authorization", "is never forwarded"),
        ("x-keyward-group", "is never forwarded"),
        ("rid,priority", "repeat --pass"),
    ] {
        let command = format!("proxy --upstream http://127.0.0.1:1 --pass {name}");
        Shell::new().run(&command).fails(2, advice);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn isolate_flag_forwards_only_allowlisted_names_and_rejects_stored_state() {
    let proxy = start(&["--isolate"]).await;
    assert_eq!(forwarded_headers(&proxy).await, [["anthropic-beta"], ["retry-after"]]);
    assert_eq!(query(&proxy).await, "beta=true");
    for (members, field) in [
        (r#""previous_response_id":"resp_1""#, "previous_response_id"),
        (r#""Conversation":{"id":"conv_1"}"#, "conversation"),
        (r#""container":"container_1""#, "container"),
        (r#""tools":[{"type":"code_interpreter","container":"cntr_1"}]"#, "own container"),
        (r#""input":[{"id":"msg_1","type":"item_reference"}]"#, "item_reference"),
        (r#""input":[{"id":"msg_1","type":null},{"role":"user"}]"#, "item_reference"),
        (r#""input":[{"role":"user"},{"id":"msg_1"}]"#, "item_reference"),
        (r#""tools":[{"type":"shell","environment":{"container_id":"c"}}]"#, "own container"),
    ] {
        assert_rejected(&proxy, members, field).await;
    }
    forwarded(&proxy, r#""previous_response_id":null,"input":[{"id":"m","type":"message"}]"#).await;

    let names = ["x-unknown", "conversation", "cache_salt"].map(|name| ["--pass", name]).concat();
    let proxy = start(&[&names[..], &["--isolate"]].concat()).await;
    assert_eq!(
        forwarded_headers(&proxy).await,
        [["anthropic-beta", "x-unknown"], ["retry-after", "x-unknown"]]
    );
    let passed = r#""conversation":"conv_1","cache_salt":"mine""#;
    assert_eq!(forwarded(&proxy, passed).await, body_with(passed));
}

#[tokio::test(flavor = "multi_thread")]
async fn isolate_flag_gives_each_group_a_cache_salt_that_clients_cannot_override() {
    let mut proxy = start(&["--isolate"]).await;
    let salt = async |proxy: &ProxyFixture, members: &str| {
        let body = forwarded(proxy, members).await;
        assert_eq!(body.to_lowercase().matches("cache_salt").count(), 1, "{body}");
        text(&serde_json::from_str::<Value>(&body).unwrap()["cache_salt"])
    };
    let new_key = |proxy: &ProxyFixture, group: &str| {
        text(&proxy.dev.shell.run(&format!("key create --group {group} --json")).ok()["api_key"])
    };
    let first = salt(&proxy, r#""input":"""#).await;
    assert!(first.len() >= 43 && !first.contains(&proxy.dev.group), "{first}");

    proxy.key = new_key(&proxy, &proxy.dev.group);
    assert_eq!(salt(&proxy, r#""cache_salt":"a","Cache_Salt":"b""#).await, first);

    let other = proxy.dev.shell.run(&format!("group create other --model {MODEL} --json")).ok();
    proxy.key = new_key(&proxy, &text(&other["id"]));
    assert_ne!(salt(&proxy, &format!(r#""cache_salt":"{first}""#)).await, first);
}
