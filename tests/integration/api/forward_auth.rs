//! Tests of the forward-auth route, which reverse proxies call.

use crate::support::*;

#[tokio::test]
async fn an_admitted_call_charges_one_request_and_returns_identity_headers() {
    let app = TestApp::new().await;
    let limits =
        [limit("REQUEST", "MINUTE", 50), limit("REQUEST", "DAY", 9), limit("TOKEN", "DAY", 70)];
    let body = group_body("a b\r\nX-Admin: é", json!([model(MODEL, &limits)]), json!({}));
    let group = text(&app.post("groups", body).await.ok()["id"]);
    let key = format!("/%{}", key(1));
    app.register(&group, &key).await.ok();

    let keyless = app.forward_auth("").without_header("authorization");
    let requests = [
        app.forward_auth(&key),
        keyless.clone().header("authorization", &format!("api-KEY {key}")),
        keyless.clone().header("x-api-key", &key).header("authorization", "Basic dTpw"),
        ApiRequest {
            method: "PROPFIND".into(),
            target: "/v1/gateway/auth/".into(),
            ..app.forward_auth(&key)
        },
        ApiRequest {
            method: "POST".into(),
            target: "/v1/gateway/auth/../../../healthz?x=%".into(),
            ..app.forward_auth(&key)
        },
    ];
    for (request, remaining) in requests.into_iter().zip((0..9).rev()) {
        let ApiResponse { status, headers, .. } = app.send(request).await;
        let names = [
            "keyward-prefix",
            "keyward-group",
            "keyward-customer",
            "ratelimit-limit-requests",
            "ratelimit-remaining-requests",
            "ratelimit-limit-tokens",
            "ratelimit-remaining-tokens",
        ];
        let expected = [
            "%2F%25sk-00000000000",
            &group,
            "a%20b%0D%0AX-Admin%3A%20%C3%A9",
            "9",
            &remaining.to_string(),
            "70",
            "70",
        ];
        assert_eq!(status, 200);
        assert_eq!(names.map(|name| text(&headers[format!("x-{name}")])), expected);
    }
}

#[tokio::test]
async fn each_rejection_has_its_own_status_and_reveals_no_group() {
    let app = TestApp::new().await;
    let key_with = async |limits: &[Value], change: Value| {
        let key = app.mint(&app.create_group(limits).await).await;
        app.patch(&format!("api_keys?prefix={}", prefix(&key)), change).await.ok();
        app.verify_call(&key, 0).await;
        key
    };
    let rename = json!({"name": "n"});
    let revoked = key_with(&[], rename.clone()).await;
    app.revoke(&revoked).await.ok();
    let cases = [
        (String::new(), 401, "NOT_FOUND", json!([null, null])),
        (app.gateway.clone(), 401, "NOT_FOUND", json!([null, null])),
        (revoked, 401, "REVOKED", json!([null, null])),
        (
            key_with(&[], json!({"expires_at": "2030-01-01T12:00:00.001Z"})).await,
            401,
            "EXPIRED",
            json!([null, null]),
        ),
        (key_with(&[], json!({"enabled": false})).await, 403, "DISABLED", json!([null, null])),
        (
            key_with(&[limit("REQUEST", "MINUTE", 1)], rename.clone()).await,
            429,
            "RATE_LIMITED",
            json!(["60", null]),
        ),
        (
            key_with(&[limit("REQUEST", "SECOND", 0)], rename.clone()).await,
            429,
            "RATE_LIMITED",
            json!(["1", "false"]),
        ),
        (
            key_with(&[limit("REQUEST", "DAY", 1)], rename.clone()).await,
            429,
            "USAGE_EXCEEDED",
            json!(["43200", "false"]),
        ),
    ];
    app.set_time(NOON + 1);
    for (key, status, code, retry) in cases {
        let ApiResponse { status: actual, headers, body } =
            app.send_expecting_no_change(app.forward_auth(&key)).await;
        assert_eq!((actual, text(&body["error"]["code"]).as_str()), (status, code));
        assert_eq!(json!([headers["retry-after"], headers["x-should-retry"]]), retry);
        assert_eq!(body["type"], "error");
        assert_eq!(sorted(body["error"].as_object().unwrap().keys()), ["code", "message", "type"]);
        assert!(
            body.as_object().unwrap().len() == 2 && !format!("{headers}{body}").contains("group")
        );
    }
    let key = key_with(&[], rename).await;
    assert_eq!(
        app.send(app.forward_auth(&key).header("x-keyward-model", "other")).await.status,
        403
    );
    app.dynamo.inject(|_| Some(Fault::Error));
    let outage = app.send(app.forward_auth(&key)).await;
    assert_eq!(outage.body["type"], "error");
    assert_eq!(
        (outage.status, &outage.body["error"]["code"]),
        (503, &json!("STORAGE_UNAVAILABLE"))
    );
}

#[tokio::test]
async fn a_misconfigured_proxy_gets_a_400_and_fails_closed() {
    let app = TestApp::new().await;
    let valid = app.forward_auth(&app.mint(&app.create_group(&[]).await).await);
    let misrouted = |method: &str, target: &str| ApiRequest {
        method: method.into(),
        target: target.into(),
        ..valid.clone()
    };
    for (request, cause) in [
        (valid.clone().without_header("x-keyward-credential"), "must set X-Keyward-Credential"),
        (valid.clone().without_header("x-keyward-model"), "must set X-Keyward-Model"),
        (valid.clone().header("x-keyward-credential", "junk"), "was rejected"),
        (
            valid.clone().header("x-keyward-credential", &app.view).without_header("authorization"),
            "was rejected",
        ),
        (misrouted("GET", "/healthz"), "only accepted on /v1/gateway/auth"),
        (misrouted("GET", "/v1/spec"), "only accepted on /v1/gateway/auth"),
        (
            misrouted("POST", "/v1/gateway/verify")
                .with_credential(&app.gateway)
                .json(json!({"key": ""})),
            "only accepted on /v1/gateway/auth",
        ),
    ] {
        let response = app.send_expecting_no_change(request).await;
        assert!(
            response.status == 400 && text(&response.body["message"]).contains(cause),
            "{response:?}"
        );
    }
}
