//! Tests of JSON body parsing and the body size limit.

use crate::support::*;

#[tokio::test]
async fn ignores_unknown_fields_nulls_and_a_byte_order_mark() {
    let app = TestApp::new().await;
    let key = app.mint(&app.create_group(&[]).await).await;
    let body =
        format!("\u{feff}{}", json!({"key": key, "model": null, "tokens": null, "new": [{}]}));
    assert_eq!(app.send(app.request("POST", "verify").bytes(body)).await.ok()["code"], "VALID");
}

#[tokio::test]
async fn an_invalid_body_is_a_400_that_names_the_cause_without_echoing_input() {
    let app = TestApp::new().await;
    let deep = "[".repeat(100_000);
    let cases: [(&[u8], &str); 13] = [
        (b"CANARY", "not valid JSON"),
        (br#"{"key":"CANARY"#, "not valid JSON"),
        (br#"{"key":"CANARY"} x"#, "not valid JSON"),
        (b"{\"key\":\"CANARY\xff\"}", "not valid JSON"),
        (br#"{"key":"CANARY\ud800"}"#, "not valid JSON"),
        (deep.as_bytes(), "recursion limit"),
        (br#"["CANARY"]"#, "must be a JSON object"),
        (br#"{"key":null,"key":"CANARY"}"#, "duplicate field"),
        (br#"{"key":"k","x":{"CANARY":1,"CANARY":2}}"#, "duplicate field"),
        (br#"{"key":"k","tokens":"CANARY"}"#, "tokens must be an integer"),
        (br#"{"key":"k","tokens":-1}"#, "tokens must be an integer"),
        (br#"{"key":"k","tokens":18446744073709551616}"#, "tokens must be an integer"),
        (b"", "key is required"),
    ];
    for (body, message) in cases {
        let response = app.send(app.request("POST", "verify").bytes(body)).await;
        assert!(!response.body.to_string().contains("CANARY"));
        response.invalid(message);
        let anonymous = ApiRequest::new("POST", "verify").bytes(body);
        app.send(anonymous).await.error(401, "UNAUTHENTICATED");
    }
}

#[tokio::test]
async fn the_body_is_limited_to_256_kib() {
    let app = TestApp::new().await;
    let padded = |length: usize| {
        app.request("POST", "verify").bytes(format!(r#"{{"key":"k"}}{}"#, " ".repeat(length - 11)))
    };
    app.send(padded(256 * 1024)).await.ok();
    app.dynamo.take_ops();
    app.send(padded(256 * 1024 + 1)).await.error(413, "BODY_TOO_LARGE");
    assert!(app.dynamo.take_ops().is_empty());
}

#[tokio::test]
async fn integers_accept_decimal_and_exponent_notation_if_exact() {
    let app = TestApp::new().await;
    let path = format!("groups/{}", app.create_group(&[]).await);
    let set = async |number: &str| {
        let limits = format!(r#"[{{"type": "TOKEN", "unit": "DAY", "threshold": {number}}}]"#);
        let body = format!(r#"{{"models": [{{"slug": "\"1.0\\", "usage_limits": {limits}}}]}}"#);
        app.send(app.request("PATCH", &path).bytes(body)).await
    };
    let exact = [
        ("1e6", 1_000_000),
        ("12.0", 12),
        ("0", 0),
        ("0.0e9", 0),
        ("1.5E+1", 15),
        ("1200e-2", 12),
        ("9007199254740993.0", 9_007_199_254_740_993),
    ];
    for (number, threshold) in exact {
        assert_eq!(
            set(number).await.ok()["models"][0],
            model("\"1.0\\", &[limit("TOKEN", "DAY", threshold)])
        );
    }
    for inexact in
        ["1.5", "12.0000000000000000001", "1e-1", "-1.0", "2e19", "1e-999999999999999999999"]
    {
        set(inexact).await.invalid("threshold must be an integer");
    }
}
