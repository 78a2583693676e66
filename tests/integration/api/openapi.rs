//! Checks the OpenAPI document against its checked-in copy and against the routes under test.

use std::collections::BTreeSet;

use crate::support::*;

#[tokio::test]
async fn the_checked_in_openapi_document_matches_the_served_one() {
    let app = TestApp::new().await;
    let served = app.send(ApiRequest::new("GET", "/v1/spec")).await.ok();
    let path = project_file("docs/openapi.json");
    if std::env::var_os("UPDATE_OPENAPI").is_some() {
        std::fs::write(&path, format!("{served:#}\n")).unwrap();
    }
    let checked_in: Value = serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap();
    assert!(
        checked_in == served,
        "run `UPDATE_OPENAPI=1 cargo test openapi` and review the change"
    );

    let operations = served["paths"].to_string();
    for code in served["components"]["schemas"]["ErrorCode"]["enum"].as_array().unwrap() {
        assert!(operations.contains(&code.to_string()), "no operation documents {code}");
    }
    assert!(
        text(&served["openapi"]).starts_with("3.1") && operations.contains("X-Baseten-Signature")
    );
}

#[tokio::test]
async fn every_documented_route_has_a_test_request() {
    let app = TestApp::new().await;
    let spec = app.send(ApiRequest::new("GET", "/v1/spec")).await.ok();
    let mut documented = BTreeSet::new();
    for (path, methods) in spec["paths"].as_object().unwrap() {
        let methods = methods.as_object().unwrap().keys();
        documented.extend(methods.map(|method| format!("{} {path}", method.to_uppercase())));
    }
    let routes = every_route(&app).await;
    let tested = routes
        .iter()
        .map(|route| format!("{} /v1/gateway/{}", route.request.method, route.template));
    assert_eq!(
        documented,
        tested
            .chain(["GET /healthz".into(), "GET /v1/spec".into(), "GET /v1/gateway/auth".into()])
            .collect()
    );
}
