//! Tests of the function binary as an API Gateway authorizer.

use crate::support::*;

const KINDS: [&str; 5] = ["http", "http-v1", "rest", "rest-token", "websocket"];
const API: &str = "arn:aws:execute-api:us-east-1:123456789012:abcdef1234";

/// `Allow`, `Deny` or the invocation error's message, and then the context's code.
async fn decide(lambda: &mut LambdaRuntime, event: &Value) -> String {
    let (kind, reply) = lambda.invoke(&event.to_string()).await;
    let effect = match &reply["isAuthorized"] {
        _ if kind == "error" => return text(&reply["errorMessage"]),
        Value::Bool(is_authorized) => json!(if *is_authorized { "Allow" } else { "Deny" }),
        _ => reply["policyDocument"]["Statement"][0]["Effect"].clone(),
    };
    assert!(reply["context"].as_object().unwrap().values().all(Value::is_string), "{reply}");
    format!("{} {}", text(&effect), text(&reply["context"]["code"]))
}

#[tokio::test(flavor = "multi_thread")]
async fn every_kind_of_event_gets_its_own_form_of_each_verdict() {
    let app = TestApp::new().await;
    let mut lambda = LambdaRuntime::start_authorizer(&app, MODEL).await;
    let group = app.create_group(&[limit("REQUEST", "MONTH", KINDS.len() as u64)]).await;
    let [valid, revoked] = [app.mint(&group).await, app.mint(&group).await];
    app.revoke(&revoked).await.ok();
    let other = app.other_workspace().await;
    let foreign = other.mint(&other.create_group(&[]).await).await;
    let (_, out_of_money) = app.prepaid_customer("0").await;

    let cases = [
        (&valid, "Allow VALID", false),
        (&valid, "Deny USAGE_EXCEEDED", false),
        (&out_of_money, "Deny MODEL_NOT_ALLOWED", false),
        (&revoked, "Deny REVOKED", true),
        (&foreign, "Deny NOT_FOUND", true),
        (&String::new(), "Deny NOT_FOUND", true),
    ];
    for (key, expected, is_401_on_rest) in cases {
        for kind in KINDS {
            let expected =
                if is_401_on_rest && kind.starts_with("rest") { "Unauthorized" } else { expected };
            assert_eq!(decide(&mut lambda, &authorizer_event(kind, key)).await, expected, "{kind}");
        }
    }
    let log = lambda.log();
    assert_eq!(log.matches(r#""event":"authorization""#).count(), 30);
    assert_eq!(log.matches(r#""reason":"NO_PRICE""#).count(), KINDS.len());
    assert!([valid, revoked, foreign].iter().all(|key| !log.contains(&key[16..])), "{log}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_policy_names_the_stage_and_never_the_path() {
    let app = TestApp::new().await;
    let mut lambda = LambdaRuntime::start_authorizer(&app, MODEL).await;
    let body =
        group_body("acct", json!([model(MODEL, &[limit("REQUEST", "MONTH", 1)])]), json!({}));
    let group = text(&app.post("groups", body).await.ok()["id"]);
    let key = app.mint(&group).await;
    let mut event = authorizer_event("rest-token", &key);
    event["authorizationToken"] = json!(key);
    event["methodArn"] = json!(format!("{API}/prod/GET/*/{key}/{}", "x".repeat(1400)));

    let statement = json!({"Action": "execute-api:Invoke", "Effect": "Allow", "Resource": format!("{API}/prod/*")});
    let expected = json!({
        "principalId": group,
        "policyDocument": {"Version": "2012-10-17", "Statement": [statement]},
        "context": {"code": "VALID", "prefix": prefix(&key), "group_id": group, "external_entity_id": "acct"},
    });
    assert_eq!(lambda.invoke(&event.to_string()).await.1, expected);
    let (_, denied) = lambda.invoke(&event.to_string()).await;
    assert!(text(&denied["context"]["retry_after_seconds"]).parse::<u32>().unwrap() > 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn only_the_stage_can_override_the_model() {
    let app = TestApp::new().await;
    let key = app.mint(&app.create_group(&[]).await).await;
    let mut event = authorizer_event("http", &key);
    event["headers"]["x-keyward-model"] = json!(MODEL);
    event["queryStringParameters"] = json!({"keyward_model": MODEL});
    let mut on_stage = event.clone();
    on_stage["stageVariables"] = json!({"keyward_model": MODEL, "unset": null});

    for (configured, expected) in [("other", "Deny MODEL_NOT_ALLOWED"), ("", "no model to check")] {
        let mut lambda = LambdaRuntime::start_authorizer(&app, configured).await;
        assert!(decide(&mut lambda, &event).await.starts_with(expected));
        assert_eq!(decide(&mut lambda, &on_stage).await, "Allow VALID");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn calls_are_billed_by_the_request_in_no_more_round_trips_than_forward_auth() {
    let app = TestApp::new().await;
    let mut lambda = LambdaRuntime::start_authorizer(&app, MODEL).await;
    let (group, key) = app.prepaid_customer("1").await;
    app.update_group(&group, json!({"prices": [{"slug": MODEL, "per_request": "0.25"}]})).await;
    assert_eq!(decide(&mut lambda, &authorizer_event("http", "")).await, "Deny NOT_FOUND");

    // The reads, which take one more round trip at first; the hold; the ledger's transaction.
    let event = authorizer_event("http", &key);
    for waves in [&[1, 2, 1, 1][..], &[2, 1, 1]] {
        app.dynamo.take_ops();
        app.dynamo.assert_round_trips(waves, app.send(app.forward_auth(&key))).await.ok();
        assert_eq!(
            app.dynamo.assert_round_trips(waves, decide(&mut lambda, &event)).await,
            "Allow VALID"
        );
    }
    assert_eq!(decide(&mut lambda, &event).await, "Deny USAGE_EXCEEDED");
    assert_eq!(app.balance(&group).await, json!(["1", "0", "0"]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_failure_of_any_one_kind_of_storage_operation_is_an_error() {
    let app = TestApp::new().await;
    let mut lambda = LambdaRuntime::start_authorizer(&app, MODEL).await;
    let (group, key) = app.prepaid_customer("9").await;
    app.update_group(&group, json!({"prices": [{"slug": MODEL, "per_request": 1}]})).await;
    for (failing, kind) in
        ["BatchGetItem", "Query", "UpdateItem", "TransactWriteItems"].into_iter().zip(KINDS)
    {
        app.dynamo.inject(move |op| (op.name == failing).then_some(Fault::Throttle));
        assert_eq!(
            decide(&mut lambda, &authorizer_event(kind, &key)).await,
            "Storage is unavailable"
        );
    }
    app.dynamo.clear_faults();
    assert_eq!(app.balance(&group).await, json!(["0", "0", "9"]));
    assert_eq!(lambda.log().matches("STORAGE_UNAVAILABLE").count(), 4);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_malformed_event_is_an_error_that_charges_nothing_and_quotes_nothing() {
    let app = TestApp::new().await;
    let mut lambda = LambdaRuntime::start_authorizer(&app, MODEL).await;
    let group = app.create_group(&[limit("REQUEST", "DAY", 100)]).await;
    let key = app.mint(&group).await;
    let changes = [
        ("http", "routeArn", json!(null)),
        ("http", "version", json!("3.0")),
        ("http", "headers", json!(key)),
        ("rest", "type", json!("COGNITO")),
        ("rest", "methodArn", json!(null)),
        ("rest", "methodArn", json!(key)),
        ("rest", "methodArn", json!(format!("{API}/*/GET/"))),
        ("rest", "methodArn", json!("arn:aws:s3:::bucket/prod/GET")),
        ("websocket", "stageVariables", json!([key])),
        ("rest-token", "authorizationToken", json!({"key": key})),
    ];
    let changed = changes.map(|(kind, field, value)| {
        let mut event = authorizer_event(kind, &key);
        event[field] = value;
        event
    });
    let requests = [Gateway::Http, Gateway::Rest]
        .map(|gateway| app.forward_auth(&key).through(gateway).event());
    let before = app.dynamo.items().await;
    for event in changed.into_iter().chain(requests).chain([json!(null), json!({}), json!([])]) {
        let (kind, reply) = lambda.invoke(&event.to_string()).await;
        assert_eq!(
            json!([kind, reply["errorType"]]),
            json!(["error", "MalformedEvent"]),
            "{event}"
        );
        assert!(!format!("{reply}{}", lambda.log()).contains(&key[16..]));
    }
    assert_eq!(app.dynamo.items().await, before);
}

#[tokio::test]
async fn the_api_never_takes_an_authorizer_event_for_a_request() {
    let app = TestApp::new().await;
    for kind in KINDS {
        let mut event = authorizer_event(kind, &app.management);
        (event["path"], event["rawPath"]) =
            (json!("/v1/gateway/groups"), json!("/v1/gateway/groups"));
        let error = app.handle(&event).await.unwrap_err().to_string();
        assert!(error.contains("for an authorizer"), "{kind}: {error}");
    }
}

#[test]
fn invoke_admits_each_sample_event_and_no_other_key() {
    for kind in KINDS {
        let path = project_file(&format!("events/authorizer-{kind}.json"));
        let reply = Shell::new().pipe(&["invoke", "--json", path.to_str().unwrap()], "").ok();
        assert_eq!(
            fields(&reply["context"], ["code", "external_entity_id"]),
            json!(["VALID", "sample"])
        );
    }
    let unknown = authorizer_event("rest", &key(1)).to_string();
    Shell::new().run_with_stdin("invoke -", unknown).fails(1, "Unauthorized");
}
