//! Tests of per-key restrictions: allowed models, rate limits and usage limits.

use crate::support::*;

async fn mint_restricted(app: &TestApp, group: &str, restrictions: Value) -> String {
    text(&app.post(&format!("groups/{group}/api_keys"), restrictions).await.ok()["api_key"])
}

fn key_path(key: &str) -> String {
    format!("api_keys?prefix={}", prefix(key))
}

async fn create_group_with_two_models(app: &TestApp, external_id: &str) -> String {
    let group = group_body(external_id, json!([{"slug": MODEL}, {"slug": "small"}]), json!({}));
    text(&app.post("groups", group).await.ok()["id"])
}

#[tokio::test]
async fn a_key_calls_only_the_models_that_both_it_and_its_group_allow() {
    let app = TestApp::new().await;
    let group = create_group_with_two_models(&app, "acct").await;
    let key = mint_restricted(&app, &group, json!({"allowed_models": ["small", "foreign"]})).await;
    let codes = async || {
        let mut codes = Vec::new();
        for slug in [MODEL, "small", "foreign"] {
            codes.push(text(&app.verify(json!({"key": key, "model": slug})).await.ok()["code"]));
        }
        codes
    };
    assert_eq!(codes().await, ["MODEL_NOT_ALLOWED", "VALID", "MODEL_NOT_ALLOWED"]);
    let verdict = app.verify(json!({"key": key})).await.ok();
    assert_eq!(verdict["effective_models"], json!([model("small", &[])]));

    let renamed = app.patch(&key_path(&key), json!({"name": "n"})).await.ok();
    assert_eq!(renamed["allowed_models"], json!(["small", "foreign"]));
    assert_eq!(app.dynamo.items_of_kind("key").await[0]["format"]["N"], "3");
    app.patch(&key_path(&key), json!({"allowed_models": null})).await.ok();
    assert_eq!(codes().await, ["VALID", "VALID", "MODEL_NOT_ALLOWED"]);
    assert_eq!(app.dynamo.items_of_kind("key").await[0]["format"]["N"], "1");
}

#[tokio::test]
async fn allowed_models_match_exactly() {
    let app = TestApp::new().await;
    let group = create_group_with_two_models(&app, "acct").await;
    let key =
        mint_restricted(&app, &group, json!({"allowed_models": ["sma", "smaller", "*"]})).await;
    let verdict = app.verify(json!({"key": key, "model": "small"})).await.ok();
    assert_eq!(verdict["code"], "MODEL_NOT_ALLOWED");
}

#[tokio::test]
async fn each_restriction_requires_format_3_and_survives_other_updates() {
    for (field, value) in [
        ("allowed_models", json!([MODEL])),
        ("rate_limits", json!([limit("REQUEST", "MINUTE", 2)])),
        ("usage_limits", json!([limit("TOKEN", "DAY", 2)])),
    ] {
        let app = TestApp::new().await;
        let key = mint_restricted(&app, &app.create_group(&[]).await, json!({field: value})).await;
        assert_eq!(app.dynamo.items_of_kind("key").await[0]["format"]["N"], "3", "{field}");
        assert_eq!(app.patch(&key_path(&key), json!({"name": "n"})).await.ok()[field], value);
    }
}

#[tokio::test]
async fn a_report_does_not_count_against_a_keys_request_limit() {
    let app = TestApp::new().await;
    let key_limit = json!({"rate_limits": [limit("REQUEST", "MINUTE", 2)]});
    let key = mint_restricted(&app, &app.create_group(&[]).await, key_limit).await;
    app.report(&key, 500, "r").await.ok();
    assert_eq!(app.dynamo.items_of_kind("counter").await, [] as [Value; 0]);
    assert_eq!(app.count_admitted(&key, 3).await, 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_limit_is_exact_across_instances_and_rejections_do_not_charge_the_group() {
    let app = TestApp::new().await;
    for threshold in [30, 1_000_000] {
        let group = app.create_group(&[limit("REQUEST", "DAY", threshold)]).await;
        let key_limit = limit("REQUEST", "MINUTE", 10);
        let key = mint_restricted(&app, &group, json!({"rate_limits": [key_limit]})).await;
        let spend = |instance: TestApp, _| {
            let key = key.clone();
            async move { instance.verify_call(&key, 0).await }
        };
        let (admitted, rejected): (Vec<_>, Vec<_>) = run_concurrently(&app, 60, spend)
            .await
            .into_iter()
            .partition(|verdict| verdict["valid"] == true);
        assert_eq!((admitted.len(), app.current_usage(&group).await), (10, 10));
        let mut exceeded = with_source_group(&key_limit, &group);
        exceeded["source_key"] = json!(prefix(&key));
        assert!(rejected.iter().all(|verdict| verdict["limit"] == exceeded), "{rejected:?}");
    }
}

#[tokio::test]
async fn a_key_counter_spans_models_and_survives_a_move_and_settlement() {
    let app = TestApp::new().await;
    let (old, new) = (
        create_group_with_two_models(&app, "old").await,
        create_group_with_two_models(&app, "new").await,
    );
    let key =
        mint_restricted(&app, &old, json!({"usage_limits": [limit("TOKEN", "MONTH", 1000)]})).await;
    let remaining = async || app.verify_call(&key, 0).await["allowances"][0]["remaining"].clone();
    let verdicts = [app.verify_call(&key, 300).await, app.verify_call(&key, 100).await];
    app.verify(json!({"key": key, "model": "small", "tokens": 50})).await.ok();
    app.patch(&key_path(&key), json!({"group_id": new})).await.ok();
    assert_eq!(remaining().await, 550);

    let cold = || app.new_instance(DEFAULT_OPTIONS);
    app.dynamo.assert_round_trips(&[1, 1, 1], cold().settle(&key, &verdicts[0], 20)).await.ok();
    app.dynamo.assert_round_trips(&[1, 1, 1], cold().settle(&key, &verdicts[1], 130)).await.ok();
    // Without a reservation to name the group, a cold instance must read the key first.
    app.dynamo.assert_round_trips(&[1, 1, 1, 1], cold().report(&key, 5, "r")).await.ok();
    assert_eq!(app.dynamo.assert_round_trips(&[1, 1], remaining()).await, 795);
    app.patch(&key_path(&key), json!({"usage_limits": null})).await.ok();
    assert!(remaining().await.is_null());
}

#[tokio::test]
async fn restrictions_from_every_matching_record_apply() {
    let app = TestApp::new().await;
    let group = create_group_with_two_models(&app, "acct").await;
    let registration = json!({"key": key(1), "allowed_models": [MODEL]});
    app.send(app.registration(&group, registration.to_string())).await.ok();
    let daily = [limit("REQUEST", "DAY", 2)];
    let adoption = json!({"digest": digest("sha256", &key(1)), "usage_limits": daily});
    app.send(app.adoption(&group, adoption)).await.ok();
    assert_eq!(app.count_admitted(&key(1), 3).await, 2);
    let other = app.verify(json!({"key": key(1), "model": "small"})).await.ok();
    assert_eq!(other["code"], "MODEL_NOT_ALLOWED");
}

#[tokio::test]
async fn rejects_restrictions_that_are_unenforceable_or_contain_the_key() {
    let app = TestApp::new().await;
    let group = app.create_group(&[]).await;
    app.register(&group, &key(1)).await.ok();
    let cases = [
        ("allowed_models", json!([]), "must contain 1 to 200 slugs"),
        ("allowed_models", json!([""]), "allowed_models[0] must be"),
        ("allowed_models", json!([key(1), key(2)]), "must not contain the key"),
        ("rate_limits", json!([limit("TOKEN", "DAY", 1)]), "SECOND or MINUTE"),
        ("usage_limits", json!([limit("OUTPUT_TOKEN", "DAY", 1)]), "REQUEST or TOKEN"),
    ];
    for (field, value, message) in cases {
        let registration =
            app.registration(&group, json!({"key": key(2), field: value}).to_string());
        app.send_expecting_no_change(registration).await.invalid(message);
        let change = app.request("PATCH", &key_path(&key(1))).json(json!({field: value}));
        app.send_expecting_no_change(change).await.invalid(message);
    }
}
