//! Tests of verify: its verdicts, its DynamoDB round trips and its caching.

use crate::support::*;

#[tokio::test]
async fn each_verdict_has_exactly_the_expected_fields() {
    let app = TestApp::new().await;
    let group = app.try_create_group(json!({}), &[limit("TOKEN", "DAY", 9)]).await.ok();
    let id = text(&group["id"]);
    app.send(app.registration(&id, json!({"key": key(1), "name": "prod"}).to_string())).await.ok();
    let rejection = |code: &str| {
        json!({"valid": false, "code": code, "prefix": prefix(&key(1)), "group_id": id,
        "external_entity_id": group["metadata"]["external_entity_id"]})
    };

    let valid = json!({
        "valid": true,
        "code": "VALID",
        "prefix": prefix(&key(1)),
        "name": "prod",
        "group_id": id,
        "external_entity_id": group["metadata"]["external_entity_id"],
        "effective_models": group["effective_models"],
        "allowances": [{"type": "TOKEN", "unit": "DAY", "threshold": 9, "source_group": id, "remaining": 9}],
    });
    assert_eq!(app.verify_call(&key(1), 0).await, valid);
    for slug in ["lab/other", "LAB/MODEL", "", &"x".repeat(5000)] {
        assert_eq!(
            app.verify(json!({"key": key(1), "model": slug})).await.ok(),
            rejection("MODEL_NOT_ALLOWED")
        );
    }
    app.revoke(&key(1)).await.ok();
    assert_eq!(app.verify_call(&key(1), 0).await, rejection("REVOKED"));
    for unknown in
        ["", "short", &key(2), &prefix(&key(1)), &format!("{}x", key(1)), &"é".repeat(9000)]
    {
        assert_eq!(app.verify_call(unknown, 0).await, json!({"valid": false, "code": "NOT_FOUND"}));
    }
}

#[tokio::test]
async fn verifying_without_a_model_charges_nothing() {
    let app = TestApp::new().await;
    let key = app.mint(&app.create_group(&[limit("TOKEN", "DAY", 1)]).await).await;
    let identify = app.request("POST", "verify").json(json!({"key": key, "tokens": 5}));
    assert_eq!(app.send_expecting_no_change(identify).await.ok()["code"], "VALID");
}

#[tokio::test]
async fn round_trips_do_not_grow_with_depth() {
    let app = TestApp::new().await;
    let loose = [limit("REQUEST", "MINUTE", 100_000), limit("TOKEN", "DAY", 10_000_000)];
    let tight = [limit("REQUEST", "MINUTE", 3), limit("TOKEN", "DAY", 10_000_000)];
    let key_below = async |levels: &[&[Value]]| {
        let mut group = app.create_cascading_group(levels[0]).await;
        for limits in &levels[1..] {
            group = app.create_child(&group, limits).await;
        }
        app.mint(&group).await
    };
    let verify = async |key: &str, waves: &[usize]| {
        app.dynamo.assert_round_trips(waves, app.verify_call(key, 10)).await
    };

    let key = key_below(&[&[], &[], &[]]).await;
    // A first verify also queries each level's account, in case it has a budget.
    verify(&key, &[1, 4]).await;
    verify(&key, &[1]).await;

    let key = key_below(&[&loose, &loose, &loose, &loose, &tight]).await;
    let (first, second) = (verify(&key, &[1, 6, 5]).await, verify(&key, &[1, 5]).await);
    app.dynamo.assert_round_trips(&[1, 1, 5], app.report(&key, 5, "r1")).await.ok();
    app.dynamo.assert_round_trips(&[1, 1, 5], app.settle(&key, &first, 4)).await.ok();
    let cold = app.new_instance(DEFAULT_OPTIONS);
    app.dynamo.assert_round_trips(&[1, 1, 5], cold.settle(&key, &second, 40)).await.ok();
    app.dynamo
        .assert_round_trips(&[1, 1, 1, 5], app.new_instance(DEFAULT_OPTIONS).report(&key, 5, "r2"))
        .await
        .ok();
    verify(&key, &[1, 5]).await;
    assert_eq!(verify(&key, &[1]).await["code"], "RATE_LIMITED", "a rejection writes nothing");

    verify(&key_below(&[&loose, &tight, &tight, &tight]).await, &[1, 5, 2, 1, 1]).await;

    let ordinary = [limit("REQUEST", "MINUTE", 600)];
    let key = key_below(&[&ordinary[..]; 5]).await;
    verify(&key, &[1, 6, 5]).await;
    verify(&key, &[1, 5]).await;
}

#[tokio::test]
async fn cached_lookups_do_not_reveal_key_use_to_an_unauthenticated_client() {
    let app = TestApp::new().await;
    let group = app.create_group(&[]).await;
    let (used, unused) = (app.mint(&group).await, app.mint(&group).await);
    app.verify_call(&used, 0).await;
    let mut sizes = Vec::new();
    for key in [used, unused] {
        app.dynamo.take_ops();
        let forged =
            ApiRequest::new("POST", "verify").with_credential(&format!("{}x", app.gateway));
        app.send(forged.json(json!({"key": key, "model": MODEL})))
            .await
            .error(401, "UNAUTHENTICATED");
        sizes.push(
            app.dynamo.take_ops()[0].body["RequestItems"][TABLE]["Keys"].as_array().unwrap().len(),
        );
    }
    assert_eq!(sizes[0], sizes[1]);
}

#[tokio::test]
async fn a_change_applies_to_the_next_call_on_another_instance() {
    let app = TestApp::new().await;
    let other = app.new_instance(DEFAULT_OPTIONS);
    let root = app.create_group(&[limit("REQUEST", "DAY", 1)]).await;
    let child = app.create_child(&root, &[]).await;
    let key = app.mint(&child).await;
    let next = async || text(&other.verify_call(&key, 0).await["code"]);
    assert_eq!([next().await, next().await], ["VALID", "USAGE_EXCEEDED"]);

    app.set_limits(&root, &[limit("REQUEST", "DAY", 9)]).await.ok();
    assert_eq!(next().await, "VALID");
    app.patch(&format!("groups/{child}"), json!({"models": []})).await.ok();
    assert_eq!(next().await, "MODEL_NOT_ALLOWED");
    app.revoke(&key).await.ok();
    assert_eq!(next().await, "REVOKED");
}
