//! Tests of minting, reading, expiring and revoking a key.

use crate::support::*;

#[tokio::test]
async fn a_minted_key_is_returned_once_and_can_be_revoked_once() {
    let app = TestApp::new().await;
    let (group, other) = (app.create_group(&[]).await, app.create_group(&[]).await);
    let minted = app.post(&format!("groups/{group}/api_keys"), json!({"name": "prod"})).await.ok();
    let key = text(&minted["api_key"]);
    assert_eq!(
        minted,
        json!({"api_key": key, "prefix": prefix(&key), "name": "prod", "allowed_models": null, "rate_limits": [], "usage_limits": [], "budgets": []})
    );
    assert_eq!(key.split('.').map(str::len).collect::<Vec<_>>(), [16, 43]);
    assert!(!json!(app.dynamo.items().await).to_string().contains(&key[17..]));

    let path = format!("groups/{group}/api_keys/{}", prefix(&key));
    let expected = json!({"prefix": prefix(&key), "name": "prod", "created_at": "2030-01-01T12:00:00Z", "expires_at": null, "enabled": true, "allowed_models": null, "rate_limits": [], "usage_limits": [], "budgets": [], "last_used_at": null});
    assert_eq!(app.get(&path).await.ok(), expected);
    assert_eq!(app.pages(&format!("groups/{group}/api_keys"), 1).await, [[expected]]);
    for method in ["GET", "PATCH", "DELETE"] {
        let wrong_group =
            app.request(method, &path.replace(&group, &other)).json(json!({"name": "x"}));
        app.send_expecting_no_change(wrong_group).await.error(404, "KEY_NOT_FOUND");
    }

    // The full key, pasted by mistake as a name or a prefix.
    let named = app.request("PATCH", &path).json(json!({"name": format!("was {key}, once")}));
    app.send_expecting_no_change(named).await.error(400, "INVALID_KEY");
    app.patch(&path, json!({"name": format!("{}…", &key[..40])})).await.ok();
    app.post("api_keys/revoke", json!({"prefix": key})).await.invalid("first 16 characters");
    let error = app.delete(&format!("groups/{group}/api_keys/{key}")).await;
    assert!(text(&error.error(404, "KEY_NOT_FOUND")["message"]).contains("16-character prefix"));

    assert_eq!(app.delete(&path).await.ok(), json!({"prefix": prefix(&key)}));
    assert_eq!(app.verdict_code(&key).await, "REVOKED");
    app.delete(&path).await.error(404, "KEY_NOT_FOUND");
    app.revoke(&key).await.error(404, "KEY_NOT_FOUND");
    app.get(&path).await.error(404, "KEY_NOT_FOUND");
    app.patch(&path, json!({"name": "back"})).await.error(404, "KEY_NOT_FOUND");
    app.send(app.request("POST", &format!("groups/{group}/api_keys"))).await.ok();
}

#[tokio::test]
async fn an_expiry_can_be_set_changed_and_cleared() {
    let app = TestApp::new().await;
    let group = app.create_group(&[]).await;
    let body = json!({"key": key(1), "name": "old", "expires_at": "2030-01-01T15:00:00+02:00"});
    app.send(app.registration(&group, body.to_string())).await.ok();
    let path = format!("groups/{group}/api_keys/{}", prefix(&key(1)));
    let set = async |change| {
        let key = app.patch(&path, change).await.ok();
        assert_eq!(app.get(&path).await.ok(), key);
        json!([key["name"], key["expires_at"]])
    };
    assert_eq!(set(json!({"name": "new"})).await, json!(["new", "2030-01-01T13:00:00Z"]));

    app.set_time(NOON + HOUR - 1);
    assert_eq!(app.verdict_code(&key(1)).await, "VALID");
    app.set_time(NOON + HOUR);
    assert_eq!(app.verdict_code(&key(1)).await, "EXPIRED");
    for bad in
        [json!("2030-01-01T12:59:00Z"), json!("2040-01-01"), json!("2040-01-01T00:00:00"), json!(5)]
    {
        app.patch(&path, json!({"expires_at": bad})).await.invalid("RFC 3339 time in the future");
    }
    let echoed = json!({"name": "new", "expires_at": "2030-01-01T13:00:00Z", "enabled": true});
    assert_eq!(set(echoed).await, json!(["new", "2030-01-01T13:00:00Z"]));
    for empty_update in [json!({}), json!({"enabled": null, "group_id": null})] {
        app.patch(&path, empty_update).await.invalid("name, expires_at, enabled, group_id");
    }

    let far = "9999-12-31T23:59:59Z";
    assert_eq!(set(json!({"expires_at": far})).await, json!(["new", far]));
    assert_eq!(set(json!({"expires_at": null})).await, json!(["new", null]));
    assert_eq!(set(json!({"name": null})).await, json!([null, null]));
    assert_eq!(app.verdict_code(&key(1)).await, "VALID");
}

#[tokio::test]
async fn a_key_shows_when_and_by_whom_it_was_revoked_or_its_group_deleted() {
    let app = TestApp::new().await;
    let root = app.create_group(&[]).await;
    let group = app.create_child(&root, &[]).await;
    let keys = [app.mint(&group).await, app.mint(&group).await];
    let revocation = async |key: &str| {
        let found = app.get(&format!("api_keys?prefix={}", prefix(key))).await.ok();
        fields(&found, ["revoked_at", "revoked_by"])
    };
    assert_eq!(revocation(&keys[0]).await, json!([null, null]));

    app.revoke(&keys[0]).await.ok();
    app.set_time(NOON + HOUR);
    app.delete(&format!("groups/{root}")).await.ok();
    let credential = app.management.split('_').nth(2).unwrap();
    assert_eq!(revocation(&keys[0]).await, json!(["2030-01-01T12:00:00Z", credential]));
    assert_eq!(revocation(&keys[1]).await, json!(["2030-01-01T13:00:00Z", credential]));
}
