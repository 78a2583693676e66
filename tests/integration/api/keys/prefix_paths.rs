//! Tests of key prefixes in URL paths, which clients escape and gateways may rewrite.

use proptest::prelude::*;

use crate::support::*;

#[test]
fn any_registered_key_can_be_fetched_and_revoked_without_affecting_lookalikes() {
    let pieces = [
        "/",
        "//",
        "%",
        "%2F",
        "%41",
        "%25",
        "+",
        "?",
        "#",
        "\\",
        ".",
        "/../",
        "/./",
        " ",
        "é",
        "鍵",
        "🔑",
        "\0",
        "\n",
        "\"",
        "'",
        "{",
        "|",
        "^",
        "[",
        "register",
        "register/",
        "a",
        "Z",
    ];
    let piece =
        prop_oneof![9 => prop::sample::select(pieces.to_vec()).prop_map(str::to_owned), 1 => "."];
    let starts = prop::collection::vec(piece, 16).prop_map(|pieces| prefix(&pieces.concat()));
    let gateways =
        prop::sample::select([Gateway::Rest, Gateway::Http, Gateway::FunctionUrl].to_vec());
    check_property(120, (starts, gateways, 0..3), async |app, (start, gateway, style)| {
        let group = app.create_group(&[]).await;
        let key_starting_with =
            |start: &str| prefix(&format!("{start}________________")) + "0123456789abcdefghij";
        // What the prefix would become if it were decoded twice, or normalised like a URL.
        let decoded = percent_encoding::percent_decode_str(&start).decode_utf8_lossy();
        let normalised = [
            decoded.into(),
            start.replace('+', " "),
            start.replace('\\', "/"),
            start.replace("//", "/"),
        ];
        let mut lookalikes = sorted(
            normalised
                .iter()
                .map(|lookalike| key_starting_with(lookalike))
                .filter(|key| *key != key_starting_with(&start)),
        );
        lookalikes.dedup();
        let key = key_starting_with(&start);
        for key in lookalikes.iter().chain([&key]) {
            app.send(app.registration(&group, json!({"key": key}).to_string()).through(gateway))
                .await
                .ok();
        }
        assert_eq!(app.verdict_code(&key).await, "VALID");

        // Baseten's Python client does not escape slashes.
        let tail = if style == 0 {
            percent_encode(&start).replace("%2F", "/")
        } else {
            percent_encode(&start)
        };
        let request_for = |method| {
            app.request(method, &format!("groups/{group}/api_keys/{tail}")).through(gateway)
        };
        assert_eq!(app.send(request_for("GET")).await.ok()["prefix"], start);
        let revoked =
            if style == 2 { app.revoke(&key).await } else { app.send(request_for("DELETE")).await };
        assert_eq!(revoked.ok(), json!({"prefix": start}));

        assert_eq!(app.verdict_code(&key).await, "REVOKED");
        let listed = app.list_field(&format!("groups/{group}/api_keys"), "prefix", 1).await;
        assert_eq!(listed, sorted(lookalikes.iter().map(|key| prefix(key))));
    });
}

#[tokio::test]
async fn a_path_mangled_by_the_gateway_acts_only_on_an_unambiguous_match() {
    let app = TestApp::new().await;
    let (group, other) = (app.create_group(&[]).await, app.create_group(&[]).await);
    let register = async |group: &str, start: &str| {
        let key = format!("{start}-Zq8vN3xLp0RtYw5Bc7Hd");
        app.register(group, &key).await.ok();
        key
    };
    let request_for = |method, start: &str| {
        app.request(method, &format!("groups/{group}/api_keys/{}", percent_encode(start)))
            .json(json!({"name": "n"}))
            .through(Gateway::LossyHttp)
    };
    register(&other, "/a/0123456789abc").await;
    for start in ["a//0123456789abc", "/b0123456789abcd", "//c///d/e//fghi/", "é0123456789abc//"] {
        let key = register(&group, start).await;
        for method in ["GET", "PATCH", "DELETE"] {
            assert_eq!(app.send(request_for(method, start)).await.ok()["prefix"], start);
        }
        assert_eq!(app.verdict_code(&key).await, "REVOKED");
        assert_eq!(
            app.send(request_for("DELETE", start)).await.error(404, "KEY_NOT_FOUND")["message"],
            "No such key"
        );
    }

    let lookalike = register(&group, "x//y/0123456789a").await;
    app.revoke(&lookalike).await.ok();
    for (start, status, code) in [
        ("x/y//0123456789a", 400, "INVALID_REQUEST"),
        ("x?0123456789abcd", 404, "KEY_NOT_FOUND"),
        ("?0123456789abcde", 404, "KEY_NOT_FOUND"),
        ("////////////////", 404, "KEY_NOT_FOUND"),
    ] {
        let key = register(&group, start).await;
        let message = text(
            &app.send_expecting_no_change(request_for("DELETE", start)).await.error(status, code)["message"],
        );
        assert!(
            message.starts_with("Nothing was done")
                && message.contains("POST /v1/gateway/api_keys/revoke")
        );
        app.revoke(&key).await.ok();
    }
}

#[tokio::test]
async fn a_prefix_that_decodes_to_invalid_utf8_is_not_reported_as_already_revoked() {
    let app = TestApp::new().await;
    let group = app.create_group(&[]).await;
    app.register(&group, "at%ffcdefghijklm-Zq8vN3xLp0RtYw5Bc7Hd").await.ok();
    let request = app.request("DELETE", &format!("groups/{group}/api_keys/at%ffcdefghijklm"));
    let error = app.send_expecting_no_change(request).await.error(404, "KEY_NOT_FOUND");
    assert!(text(&error["message"]).starts_with("Nothing was done"));
}

#[tokio::test]
async fn a_percent_sign_is_found_whether_or_not_the_gateway_decodes_it() {
    let app = TestApp::new().await;
    let group = app.create_group(&[]).await;
    let register = async |start: &str| {
        app.register(&group, &format!("{start}-Zq8vN3xLp0RtYw5Bc7Hd")).await.ok()
    };
    let revocation = |raw_path_tail: &str| {
        let mut event = app.request("DELETE", "x").event();
        event["rawPath"] = json!(format!("/v1/gateway/groups/{group}/api_keys/{raw_path_tail}"));
        event
    };
    for (start, tail) in
        [("%41%0123456789ab", "%41%0123456789ab"), ("%42%0123456789ab", "%2542%250123456789ab")]
    {
        register(start).await;
        assert_eq!(app.handle(&revocation(tail)).await.unwrap().ok()["prefix"], start);
    }

    register("a/%250123456789b").await;
    register("a///%0123456789b").await;
    let before = app.dynamo.items().await;
    app.handle(&revocation("a/%250123456789b")).await.unwrap().invalid("Nothing was done");
    assert_eq!(app.dynamo.items().await, before);
}
