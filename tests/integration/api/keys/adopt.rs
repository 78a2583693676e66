//! Tests of adopting a key by its digest.

use base64::prelude::*;

use crate::support::*;

const SECRET: &str = "Zq8vN3xLp0RtYw5Bc7Hd";
/// A key with both separators, so that it can match under every scheme.
const KEY: &str = "41|acme_live_Zq8vN3xLp0RtYw5Bc7Hd";
/// Each scheme, with the part of [`KEY`] that it hashes.
const HASHED_PARTS: [(&str, &str); 4] = [
    ("sha256", KEY),
    ("sha512", KEY),
    ("sha256_after_bar", "acme_live_Zq8vN3xLp0RtYw5Bc7Hd"),
    ("sha256_after_underscore", SECRET),
];

#[tokio::test]
async fn an_adopted_key_supports_the_full_lifecycle_under_each_scheme() {
    let base = TestApp::new().await;
    for (scheme, hashed) in HASHED_PARTS {
        let app = base.other_workspace().await;
        let (group, other) =
            (app.create_group(&[limit("TOKEN", "DAY", 10)]).await, app.create_group(&[]).await);
        let hex = digest(scheme, hashed);
        let body = json!({"digest": hex, "scheme": scheme, "name": "old", "expires_at": "2030-01-01T13:00:00Z"});
        let stand_in = prefix(&digest("sha256", &format!("{scheme}:{hex}")));
        assert_eq!(app.send(app.adoption(&group, body)).await.ok(), json!({"prefix": stand_in}));
        assert_eq!(
            app.list_field(&format!("groups/{group}/api_keys"), "prefix", 9).await,
            [stand_in.as_str()]
        );

        assert_eq!(app.verify_call(KEY, 4).await["prefix"], stand_in);
        app.report(KEY, 6, "r").await.ok();
        assert_eq!(app.verify_call(KEY, 0).await["code"], "USAGE_EXCEEDED");
        app.set_time(NOON + HOUR);
        assert_eq!(app.verdict_code(KEY).await, "EXPIRED");
        let path = format!("api_keys?prefix={stand_in}");
        app.patch(&path, json!({"expires_at": null, "enabled": false})).await.ok();
        assert_eq!(app.verdict_code(KEY).await, "DISABLED");
        app.patch(&path, json!({"enabled": true, "group_id": other})).await.ok();
        assert_eq!(app.verify_call(KEY, 0).await["code"], "VALID");
        app.delete(&format!("groups/{other}/api_keys/{stand_in}")).await.ok();
        assert_eq!(app.verdict_code(KEY).await, "REVOKED");

        let written = json!(app.dynamo.items().await).to_string() + &app.take_log();
        assert!(!written.contains(&hex[..32]) && !written.contains(SECRET));
    }
}

#[tokio::test]
async fn a_digest_is_unique_in_any_encoding_and_never_verifies_as_a_key() {
    let app = TestApp::new().await;
    let group = app.create_group(&[]).await;
    for (scheme, hashed) in HASHED_PARTS {
        let hex = digest(scheme, hashed);
        let bytes = hex::decode(&hex).unwrap();
        let mut encodings = vec![hex.clone(), hex.to_uppercase()];
        let engines =
            [BASE64_STANDARD, BASE64_STANDARD_NO_PAD, BASE64_URL_SAFE, BASE64_URL_SAFE_NO_PAD];
        encodings.extend(engines.map(|engine| engine.encode(&bytes)));
        let stand_in = text(&app.adopt(&group, scheme, hashed).await.ok()["prefix"]);
        let canonical = format!("{scheme}:{hex}");
        for candidate in encodings.iter().chain([&canonical, &stand_in]) {
            for key in [
                candidate.clone(),
                format!("1|{candidate}"),
                format!("a_{candidate}"),
                format!("{stand_in}{candidate}"),
            ] {
                assert_eq!(app.verdict_code(&key).await, "NOT_FOUND");
            }
        }
        app.revoke(&stand_in).await.ok();
        for encoding in encodings {
            let repeat = app.adoption(&group, json!({"digest": encoding, "scheme": scheme}));
            app.send_expecting_no_change(repeat).await.error(400, "PREFIX_TAKEN");
        }
    }
}

#[tokio::test]
async fn a_key_matches_only_under_its_own_scheme_and_within_the_length_bounds() {
    let base = TestApp::new().await;
    let (sixteen, longest) = ("é".repeat(16), "x".repeat(512));
    let cases = [
        ("sha256", SECRET, KEY, "NOT_FOUND"),
        ("sha256_after_bar", KEY, KEY, "NOT_FOUND"),
        ("sha256_after_bar", SECRET, SECRET, "NOT_FOUND"),
        ("sha256_after_bar", SECRET, KEY, "NOT_FOUND"),
        ("sha256_after_underscore", SECRET, SECRET, "NOT_FOUND"),
        ("sha256", "", "", "NOT_FOUND"),
        ("sha512", "seven77", "seven77", "NOT_FOUND"),
        ("sha256_after_bar", "", "a-long-enough-start|", "NOT_FOUND"),
        ("sha256_after_underscore", "seven77", "a-long-enough-start_seven77", "NOT_FOUND"),
        ("sha256", &sixteen[2..], &sixteen[2..], "NOT_FOUND"),
        ("sha256", &sixteen, &sixteen, "VALID"),
        ("sha256", &longest, &longest, "VALID"),
        ("sha256_after_bar", &longest, &format!("|{longest}"), "NOT_FOUND"),
        ("sha256_after_bar", "second|bar-is-part-of-it", "1|second|bar-is-part-of-it", "VALID"),
    ];
    for (scheme, hashed, presented, code) in cases {
        let app = base.other_workspace().await;
        app.adopt(&app.create_group(&[]).await, scheme, hashed).await.ok();
        assert_eq!(app.verdict_code(presented).await, code, "{scheme} of {hashed}");
        assert_eq!(base.verdict_code(presented).await, "NOT_FOUND");
    }
}

#[tokio::test]
async fn a_second_record_cannot_reactivate_a_disabled_or_revoked_key() {
    let base = TestApp::new().await;
    // Methods 0 to 3 adopt the key under that scheme, and method 4 registers it.
    let add = async |app: &TestApp, method: usize| {
        let group = app.create_group(&[]).await;
        match HASHED_PARTS.get(method) {
            Some((scheme, hashed)) => {
                (text(&app.adopt(&group, scheme, hashed).await.ok()["prefix"]), group)
            }
            None => {
                app.register(&group, KEY).await.ok();
                (prefix(KEY), group)
            }
        }
    };
    for (first, second) in (0..25).map(|pair| (pair / 5, pair % 5)).filter(|(a, b)| a != b) {
        let app = base.other_workspace().await;
        let (first_prefix, group) = add(&app, first).await;
        let (_, other) = add(&app, second).await;
        let charged_group =
            if first == 4 || (second != 4 && first < second) { &group } else { &other };
        assert_eq!(app.verify_call(KEY, 0).await["group_id"], *charged_group);

        app.patch(&format!("groups/{group}"), json!({"enabled": false})).await.ok();
        assert_eq!(app.verdict_code(KEY).await, "DISABLED");
        app.revoke(&first_prefix).await.ok();
        add(&app, (0..5).find(|method| ![first, second].contains(method)).unwrap()).await;
        let verdict = app.verify_call(KEY, 0).await;
        assert_eq!([&verdict["code"], &verdict["prefix"]], ["REVOKED", &first_prefix]);
    }
}

#[tokio::test]
async fn an_invalid_adoption_is_rejected_without_writing() {
    let app = TestApp::new().await;
    let group = app.create_group(&[]).await;
    let hex = digest("sha256", KEY);
    let send = async |body| app.send_expecting_no_change(app.adoption(&group, body)).await;
    for (body, message) in [
        (json!({}), "digest is required"),
        (json!({"digest": &hex[..43]}), "must be 32 bytes"),
        (json!({"digest": format!("{hex} ")}), "must be 32 bytes"),
        (json!({"digest": digest("sha512", KEY)}), "must be 32 bytes"),
        (json!({"digest": hex, "scheme": "sha512"}), "must be 64 bytes"),
        (json!({"digest": hex, "scheme": "md5"}), "scheme must be sha256 or sha512 or"),
        (json!({"digest": hex, "enabled": "no"}), "enabled must be true or false"),
    ] {
        send(body).await.invalid(message);
    }
    let unsigned =
        app.adoption(&group, json!({"digest": hex})).without_header("x-baseten-signature");
    app.send_expecting_no_change(unsigned).await.error(400, "INVALID_SIGNATURE");

    let names = [KEY.to_owned(), format!("was {KEY}."), format!("sha256:{hex}")];
    for name in &names {
        send(json!({"digest": hex, "name": name})).await.error(400, "INVALID_KEY");
    }
    let stand_in =
        text(&app.send(app.adoption(&group, json!({"digest": hex}))).await.ok()["prefix"]);
    for name in names {
        app.patch(&format!("api_keys?prefix={stand_in}"), json!({"name": name}))
            .await
            .error(400, "INVALID_KEY");
    }
}
