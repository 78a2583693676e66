//! Tests of converting API Gateway events to requests, and of the sample events in `events/`.

use crate::support::*;

#[tokio::test]
async fn accepts_text_and_base64_bodies_from_rest_and_http_apis() {
    let app = TestApp::new().await;
    let group = app.create_group(&[]).await;
    let kinds = [Gateway::Rest, Gateway::Http]
        .into_iter()
        .flat_map(|gateway| [(gateway, false), (gateway, true)]);
    for (number, (gateway, base64)) in kinds.enumerate() {
        let body = format!("{{\r\n\"key\": \"{}\", \"name\": \"Zoë\"}}\n", key(number));
        app.send(ApiRequest { gateway, base64, ..app.registration(&group, body) }).await.ok();
        assert_eq!(app.verify(json!({"key": key(number)})).await.ok()["name"], "Zoë");
    }
}

#[tokio::test]
async fn the_stage_and_base_path_are_stripped_before_routing() {
    let base = TestApp::new().await;
    let cases = [
        (Gateway::Http, "prod", "", "/prod", 200),
        (Gateway::Http, "prod", "", "", 200),
        (Gateway::Http, "v1", "", "/v1", 200),
        (Gateway::Http, "v1", "", "", 200),
        (Gateway::Http, "prod", "/keys/", "/prod/keys", 200),
        (Gateway::Http, "prod", "a/b", "/a/b", 200),
        (Gateway::Http, "$default", "v1", "/v1", 200),
        (Gateway::Http, "prod", "", "/production", 404),
        (Gateway::Rest, "prod", "", "", 200),
        (Gateway::Rest, "v1", "", "", 200),
        (Gateway::Rest, "prod", "keys", "/keys", 200),
        (Gateway::Rest, "prod", "keys", "", 200),
        (Gateway::Rest, "prod", "", "/keys", 404),
    ];
    for (gateway, stage, base_path, start, status) in cases {
        let app = base.new_instance(InstanceOptions { base_path, ..DEFAULT_OPTIONS });
        for route in ["/v1/gateway/groups", "/healthz"] {
            let mut event = app.request("GET", &format!("{start}{route}")).through(gateway).event();
            event["requestContext"]["stage"] = json!(stage);
            assert_eq!(
                app.handle(&event).await.unwrap().status,
                status,
                "{event} under {base_path:?}"
            );
        }
    }
}

#[tokio::test]
async fn the_query_is_decoded_exactly_once() {
    let app = TestApp::new().await;
    let external_id = "a+b c&d=%41/é#";
    app.post("groups", group_body(external_id, json!([{"slug": "m"}]), json!({}))).await.ok();
    for gateway in [Gateway::Rest, Gateway::Http] {
        let get = async |query: &str| {
            app.send(app.request("GET", &format!("groups?{query}")).through(gateway)).await
        };
        let page = get(&format!("external_entity_id={}", percent_encode(external_id))).await.ok();
        assert_eq!(page["items"][0]["metadata"]["external_entity_id"], external_id);
        get("limit=1&limit=2").await.invalid("limit must not be repeated");
    }
}

#[test]
fn every_sample_event_gets_its_expected_response() {
    let expected = [
        ("register.json", 200, json!(null)),
        ("register-rest.json", 200, json!(null)),
        ("register-base64.json", 200, json!(null)),
        ("refused-no-credential.json", 401, json!("UNAUTHENTICATED")),
        ("refused-no-signature.json", 400, json!("INVALID_SIGNATURE")),
        ("refused-changed-body.json", 400, json!("INVALID_SIGNATURE")),
        ("refused-unknown-group.json", 404, json!("GROUP_NOT_FOUND")),
        ("refused-short-key.json", 400, json!("INVALID_KEY")),
        ("refused-low-entropy.json", 400, json!("INVALID_KEY")),
        ("verify.json", 200, json!("NOT_FOUND")),
    ];
    let files = std::fs::read_dir(project_file("events")).unwrap();
    let names = files.map(|file| file.unwrap().file_name().into_string().unwrap());
    // The authorizer's tests cover the others.
    let names = names.filter(|name| !name.starts_with("authorizer-"));
    assert_eq!(sorted(names), sorted(expected.iter().map(|case| case.0)));
    for (name, status, code) in expected {
        let path = project_file("events").join(name);
        let response = ApiResponse::from_lambda(
            &Shell::new().pipe(&["invoke", "--json", path.to_str().unwrap()], "").ok(),
        );
        assert_eq!((response.status, &response.body["code"]), (status, &code), "{name}");
    }
}

#[tokio::test]
async fn a_rest_event_keeps_every_value_of_a_repeated_header() {
    let app = TestApp::new().await;
    let key = app.mint(&app.create_group(&[]).await).await;
    let mut event = app.forward_auth(&key).through(Gateway::Rest).event();
    event["multiValueHeaders"] = json!({"X-Keyward-Model": [MODEL]});
    assert_eq!(app.handle(&event).await.unwrap().status, 200);
    event["multiValueHeaders"] = json!({"X-Keyward-Model": ["other", MODEL]});
    assert_eq!(app.handle(&event).await.unwrap().status, 400);
}
