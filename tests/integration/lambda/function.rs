//! Tests of the function binary, driven by a mock LambdaRuntime Runtime API on loopback.

use std::time::Duration;

use crate::support::*;

const CANARY: &str = "sk-canary-000000-Xv93kQm2LbT7wRz5YpN8";

#[tokio::test(flavor = "multi_thread")]
async fn registers_and_verifies_without_leaking_secrets_at_trace_level() {
    let app = TestApp::new().await;
    let group = app.create_group(&[]).await;
    let mut lambda = LambdaRuntime::start(&app.dynamo.endpoint).await;
    let register = app.registration(&group, json!({"key": CANARY}).to_string());
    assert_eq!(lambda.send(register.clone()).await.ok(), json!({"ok": true}));
    let verify = app.request("POST", "verify").json(json!({"key": CANARY, "model": MODEL}));
    assert_eq!(lambda.send(verify.clone().through(Gateway::Rest)).await.ok()["code"], "VALID");

    let mut responses = String::new();
    let invalid_requests = [
        register.clone(),
        app.registration(&group, format!(r#"{{"key": ["{CANARY}"]}}"#)),
        app.registration(&group, format!(r#"{{"{CANARY}"}}"#)),
        app.request("DELETE", &format!("groups/{group}/api_keys/{CANARY}")),
        app.request("POST", "api_keys/revoke").json(json!({"prefix": CANARY})),
        app.request("GET", &format!("groups?cursor={CANARY}")),
        app.request("GET", CANARY),
        app.request(CANARY, "groups"),
        verify.with_credential(CANARY),
    ];
    for request in invalid_requests {
        let response = lambda.send(request).await;
        assert!((400..500).contains(&response.status), "{response:?}");
        responses += &format!("{response:?}");
    }
    responses += &lambda
        .invoke(&json!({"version": "2.0", "headers": CANARY}).to_string())
        .await
        .1
        .to_string();
    app.dynamo.inject(|op| op.is_write().then_some(Fault::Error));
    responses += &lambda.send(register).await.error(503, "STORAGE_UNAVAILABLE").to_string();

    let log = lambda.log();
    assert_eq!(log.matches(r#""event":"request""#).count(), 12);
    for output in [
        log,
        responses,
        format!("{:?}", app.dynamo.take_ops()),
        json!(app.dynamo.items().await).to_string(),
    ] {
        assert!(
            !output.contains(&CANARY[16..]) && !output.contains(&app.management[29..]),
            "{output}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_malformed_event_returns_an_error_and_the_function_keeps_serving() {
    let app = TestApp::new().await;
    let mut lambda = LambdaRuntime::start(&app.dynamo.endpoint).await;
    let mut not_base64 = app.request("POST", "verify").bytes("!").event();
    not_base64["isBase64Encoded"] = json!(true);
    let bad_header = app.request("GET", "groups").header("a b", "\n").event();
    for event in
        [json!({}), json!(null), json!([1]), json!({"Records": []}), not_base64, bad_header]
    {
        let (kind, error) = lambda.invoke(&event.to_string()).await;
        assert_eq!(
            (kind.as_str(), &error["errorType"]),
            ("error", &json!("MalformedEvent")),
            "{event}"
        );
        assert!(text(&error["errorMessage"]).starts_with("the event "));
        lambda.send(app.request("GET", "groups")).await.ok();
    }
    assert_eq!(lambda.invoke("{not json").await.0, "error");
    lambda.send(app.request("GET", "groups")).await.ok();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_missing_table_is_reported_in_the_hint_and_the_log() {
    let dynamo = DynamoProxy::start().await;
    let mut lambda = LambdaRuntime::start(&dynamo.endpoint).await;
    let error =
        lambda.send(ApiRequest::new("GET", "/healthz")).await.error(503, "STORAGE_UNAVAILABLE");
    assert!(text(&error["hint"]).contains("KEYWARD_TABLE"));
    assert!(lambda.log().contains("table does not exist"));

    let shell = Shell::new().with(aws_variables(&dynamo.endpoint));
    tokio::task::block_in_place(|| shell.run("table create").exits(0));
    assert_eq!(lambda.send(ApiRequest::new("GET", "/healthz")).await.ok(), json!({"ok": true}));
}

/// The mock runtime fails the test if an invocation times out, so the timeouts here are deadlines
/// and not measurements.
#[tokio::test(flavor = "multi_thread")]
async fn an_outage_returns_503_before_the_timeout_and_recovers_without_a_restart() {
    let app = TestApp::new().await;
    let key = app.mint(&app.create_group(&[]).await).await;
    let verify = app.request("POST", "verify").json(json!({"key": key}));
    let stall = Fault::Stall(Duration::from_secs(600));
    app.dynamo.inject(|_| Some(Fault::Error));
    let mut lambda = LambdaRuntime::start(&app.dynamo.endpoint).await;
    for (fault, timeout) in
        [(Fault::Error, 10), (Fault::LoseResponse, 10), (stall.clone(), 10), (stall, 3)]
    {
        lambda.timeout = Duration::from_secs(timeout);
        app.dynamo.inject(move |_| Some(fault.clone()));
        lambda.send(verify.clone()).await.error(503, "STORAGE_UNAVAILABLE");
        app.dynamo.clear_faults();
        assert_eq!(lambda.send(verify.clone()).await.ok()["code"], "VALID");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refused_dynamodb_connection_returns_503() {
    let unserved = tokio::net::TcpSocket::new_v4().unwrap();
    unserved.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let mut lambda =
        LambdaRuntime::start(&format!("http://{}", unserved.local_addr().unwrap())).await;
    lambda.send(ApiRequest::new("GET", "/healthz")).await.error(503, "STORAGE_UNAVAILABLE");
}

#[cfg(target_os = "linux")]
#[tokio::test(flavor = "multi_thread")]
async fn huge_input_is_rejected_within_64_mb_of_memory() {
    let app = TestApp::new().await;
    let group = app.create_group(&[]).await;
    let mut capped = isolated_command("/bin/sh");
    capped.args(["-c", "ulimit -d 65536 && exec \"$0\"", FUNCTION]);
    let mut lambda = LambdaRuntime::start_as(capped, &app.dynamo.endpoint).await;

    let (huge, long) = ("a".repeat(5_000_000), "a".repeat(60_000));
    let post = |body: String| app.request("POST", "groups").bytes(body);
    let get = |path: String| app.request("GET", &path);
    let cases = [
        (post(huge.clone()), 413),
        (ApiRequest { base64: true, ..post("a".repeat(4_000_000)) }, 413),
        (post("[".repeat(250_000)), 400),
        (post(r#"{"a":"#.repeat(50_000)), 400),
        (post(format!("[{}0]", r#"{"":0},"#.repeat(37_000))), 400),
        (get(format!("groups/{huge}")), 404),
        (get(format!("groups/{long}")), 404),
        (get(format!("groups/{group}/api_keys/{long}")), 404),
        (get(format!("groups?cursor={long}")), 400),
        (get(format!("groups?cursor={huge}")), 404),
        (get(format!("groups?limit={}", "9".repeat(60_000))), 400),
        (get("groups".into()).with_credential(&huge), 401),
        (get("groups".into()).with_credential(&format!("{}{huge}", app.management)), 401),
        (app.registration(&group, "{}").header("x-baseten-signature", &huge), 400),
        (app.registration(&group, json!({"key": long}).to_string()), 400),
    ];
    for (index, (request, status)) in cases.into_iter().enumerate() {
        assert_eq!(lambda.send(request).await.status, status, "case {index}");
    }
    assert!(app.dynamo.take_ops().iter().all(|op| op.body.to_string().len() < 2000));
}

#[test]
fn startup_errors_name_the_missing_environment_variable() {
    let unserved = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let api = ("AWS_LAMBDA_RUNTIME_API", unserved.local_addr().unwrap().to_string());
    let table = ("KEYWARD_TABLE", "t".to_owned());
    let cases = [
        (vec![], "keyward dev"),
        (vec![api.clone()], "KEYWARD_TABLE"),
        (vec![api, table], "AWS_REGION"),
    ];
    for (variables, message) in cases {
        let output = isolated_command(FUNCTION).envs(variables).output().unwrap();
        assert_eq!(output.status.code(), Some(1));
        assert!(String::from_utf8(output.stdout).unwrap().contains(message));
    }
}
