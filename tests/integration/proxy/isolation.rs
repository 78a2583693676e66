//! What is kept apart, although the upstream takes all customers for one client.

use super::fixture::*;
use crate::support::*;

const RESPONSES: &str = "/v1/responses";
const STEERING_HEADERS: [&str; 11] = [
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

async fn start(flags: &[&str]) -> Rig {
    let rig = Rig::with_flags(100_000, flags).await;
    rig.script(200, &[], &["{}"]);
    rig
}

fn call(members: &str) -> String {
    format!(r#"{{"model":"{MODEL}",{members}}}"#)
}

fn last_seen(rig: &Rig) -> Seen {
    rig.upstream.seen.lock().unwrap().pop().unwrap()
}

/// The body that the upstream gets.
async fn forwarded(rig: &Rig, members: &str) -> String {
    assert_eq!(rig.post(RESPONSES, call(members)).await.status(), 200, "{members}");
    last_seen(rig).body
}

async fn assert_refused(rig: &Rig, members: &str, naming: &str) {
    let response = rig.post(RESPONSES, call(members)).await;
    assert_eq!(response.status(), 400, "{members}");
    let message = response.text().await.unwrap();
    assert!(message.contains(&format!("{naming} is not allowed")), "{message}");
    assert!(rig.upstream.seen.lock().unwrap().is_empty());
}

/// Of the harmful headers and two others in each direction: those that go up, and come down.
async fn crossing(rig: &Rig) -> [Vec<&'static str>; 2] {
    let mut up = [&STEERING_HEADERS[..], &["anthropic-beta", "x-unknown"]].concat();
    let mut down = [&ACCOUNT_HEADERS[..], &["retry-after", "x-unknown"]].concat();
    rig.script(200, &down.iter().map(|name| (*name, "1")).collect::<Vec<_>>(), &["{}"]);
    let request = rig.request(RESPONSES, call(r#""input":"""#));
    let request = up.iter().fold(request, |request, name| request.header(*name, "1"));
    let (response, seen) = (request.send().await.unwrap(), last_seen(rig));
    assert!(seen.headers.contains_key("x-keyward-group"));
    assert!(response.headers().contains_key("x-ratelimit-remaining-tokens"));
    up.retain(|name| seen.headers.contains_key(*name));
    down.retain(|name| response.headers().contains_key(*name));
    [up, down]
}

/// The query that the upstream gets.
async fn query(rig: &Rig) -> String {
    let query = "beta=true&Priority=1&%6cora=a&autoload=1&model=big&other=1";
    rig.post(&format!("{RESPONSES}?{query}"), call(r#""input":"""#)).await;
    last_seen(rig).target.split_once('?').unwrap().1.to_owned()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_field_that_selects_another_model_is_refused() {
    let rig = start(&[]).await;
    for (members, naming) in [
        (r#""lora_path":"other""#, "lora_path"),
        (r#""lora":[{"id":1,"scale":1}]"#, "lora"),
        (r#""lora":null,"LOR\u0041":[],"lora":null"#, "lora"),
        (r#""fallbacks":["big"]"#, "fallbacks"),
        (r#""tools":[{"name":"a"},{"type":"advisor","Mode\u006c":"big"}]"#, "own model"),
    ] {
        assert_refused(&rig, members, naming).await;
    }
    for harmless in [
        r#""lora_path":null"#,
        r#""tools":[{"name":"model","parameters":{"model":"a","properties":{"model":{}}}}]"#,
        r#""metadata":{"lora":"a","priority":1}"#,
        r#""previous_response_id":"resp_1","cache_salt":"mine""#,
    ] {
        assert_eq!(forwarded(&rig, harmless).await, call(harmless));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_field_that_steers_the_server_is_left_out_and_the_rest_is_untouched() {
    let rig = start(&[]).await;
    let steering = r#""rid":"a","request_id":"a","id_slot":0,"priority":-9,"service_tier":"priority",
        "speed":"fast","kv_transfer_params":{"remote_host":"a"},"background":true,"bootstrap_host":"a""#;
    let rest = r#""stream":true, "seed" : 1.000,"input":"\ud83d""#;
    let members = format!(r#""RID":1,{rest},{steering},"\u0072id":2,"ſpeed":3,"rid":4"#);
    assert_eq!(forwarded(&rig, &members).await, call(rest));
    assert_eq!(query(&rig).await, "beta=true&other=1");
}

#[tokio::test(flavor = "multi_thread")]
async fn headers_that_steer_the_server_or_name_an_account_do_not_cross() {
    let rig = start(&[]).await;
    assert_eq!(
        crossing(&rig).await,
        [["anthropic-beta", "x-unknown"], ["retry-after", "x-unknown"]]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_upstreams_401_is_a_502_that_costs_no_tokens() {
    let rig = start(&[]).await;
    rig.script(401, &[("www-authenticate", "Bearer")], &["Incorrect API key: upstream-s***et"]);
    let response = rig.post(CHAT, streamed()).await;
    assert!(!response.headers().contains_key("www-authenticate"));
    assert_eq!(response.status(), 502);
    let body = response.text().await.unwrap();
    assert!(body.contains("UPSTREAM_FAILED") && !body.contains("Incorrect"), "{body}");
    assert_eq!(rig.billed(0).await, json!([502, 0, 0, 0, false]));
    assert_eq!(rig.log()[0]["cause"], "the upstream refused KEYWARD_UPSTREAM_KEY");
    rig.settles_at(0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn pass_lets_through_what_it_names_and_nothing_else() {
    let names = ["priority", "lora_path", "model", "X-Vllm-Priority", "Set-Cookie"];
    let rig = start(&names.map(|name| ["--pass", name]).concat()).await;
    let passed = r#""priority":1,"lora_path":"a","tools":[{"model":"big"}]"#;
    assert_eq!(forwarded(&rig, &format!(r#"{passed},"rid":"a""#)).await, call(passed));
    assert_refused(&rig, r#""lora":[]"#, "lora").await;
    assert_eq!(rig.post(CHAT, call(r#""model":"big""#)).await.status(), 400);
    assert_eq!(query(&rig).await, "beta=true&Priority=1&other=1");
    let up = ["x-vllm-priority", "anthropic-beta", "x-unknown"];
    assert_eq!(crossing(&rig).await, [up, ["set-cookie", "retry-after", "x-unknown"]]);
}

#[test]
fn pass_refuses_a_name_that_it_could_not_honour() {
    for (name, advice) in [
        ("Authorization", "never passes"),
        ("x-keyward-group", "never passes"),
        ("rid,priority", "repeat --pass"),
    ] {
        let command = format!("proxy --upstream http://127.0.0.1:1 --pass {name}");
        Shell::new().run(&command).fails(2, advice);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn isolated_only_what_is_known_to_be_harmless_crosses() {
    let rig = start(&["--isolate"]).await;
    assert_eq!(crossing(&rig).await, [["anthropic-beta"], ["retry-after"]]);
    assert_eq!(query(&rig).await, "beta=true");
    for (members, naming) in [
        (r#""previous_response_id":"resp_1""#, "previous_response_id"),
        (r#""Conversation":{"id":"conv_1"}"#, "conversation"),
        (r#""container":"container_1""#, "container"),
        (r#""tools":[{"type":"code_interpreter","container":"cntr_1"}]"#, "own container"),
        (r#""input":[{"id":"msg_1","type":"item_reference"}]"#, "item_reference"),
        (r#""input":[{"id":"msg_1","type":null},{"role":"user"}]"#, "item_reference"),
        (r#""input":[{"role":"user"},{"id":"msg_1"}]"#, "item_reference"),
        (r#""tools":[{"type":"shell","environment":{"container_id":"c"}}]"#, "own container"),
    ] {
        assert_refused(&rig, members, naming).await;
    }
    forwarded(&rig, r#""previous_response_id":null,"input":[{"id":"m","type":"message"}]"#).await;

    let names = ["x-unknown", "conversation", "cache_salt"].map(|name| ["--pass", name]).concat();
    let rig = start(&[&names[..], &["--isolate"]].concat()).await;
    assert_eq!(
        crossing(&rig).await,
        [["anthropic-beta", "x-unknown"], ["retry-after", "x-unknown"]]
    );
    let passed = r#""conversation":"conv_1","cache_salt":"mine""#;
    assert_eq!(forwarded(&rig, passed).await, call(passed));
}

#[tokio::test(flavor = "multi_thread")]
async fn isolated_each_group_has_a_cache_salt_that_no_client_chooses() {
    let mut rig = start(&["--isolate"]).await;
    let salt = async |rig: &Rig, members: &str| {
        let body = forwarded(rig, members).await;
        assert_eq!(body.to_lowercase().matches("cache_salt").count(), 1, "{body}");
        text(&serde_json::from_str::<Value>(&body).unwrap()["cache_salt"])
    };
    let new_key = |rig: &Rig, group: &str| {
        text(&rig.dev.shell.run(&format!("key create --group {group} --json")).ok()["api_key"])
    };
    let first = salt(&rig, r#""input":"""#).await;
    assert!(first.len() >= 43 && !first.contains(&rig.dev.group), "{first}");

    rig.key = new_key(&rig, &rig.dev.group);
    assert_eq!(salt(&rig, r#""cache_salt":"a","Cache_Salt":"b""#).await, first);

    let other = rig.dev.shell.run(&format!("group create other --model {MODEL} --json")).ok();
    rig.key = new_key(&rig, &text(&other["id"]));
    assert_ne!(salt(&rig, &format!(r#""cache_salt":"{first}""#)).await, first);
}
