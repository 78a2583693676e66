//! Tests of pausing a key or group, moving a key, and looking one up by prefix.

use crate::support::*;

fn key_path(key: &str) -> String {
    format!("api_keys?prefix={}", percent_encode(&prefix(key)))
}

#[tokio::test]
async fn keys_and_groups_can_be_created_paused() {
    let app = TestApp::new().await;
    let group = app.create_group(&[]).await;
    let paused = json!({"key": key(1), "digest": digest("sha256", &key(2)), "enabled": false});
    app.send(app.registration(&group, paused.to_string())).await.ok();
    app.send(app.adoption(&group, paused.clone())).await.ok();
    let minted = text(&app.post(&format!("groups/{group}/api_keys"), paused).await.ok()["api_key"]);

    let mut body = group_body("paused", json!([{"slug": MODEL}]), json!({}));
    body["enabled"] = json!(false);
    let in_paused = app.mint(&text(&app.post("groups", body).await.ok()["id"])).await;
    for key in [key(1), key(2), minted, in_paused] {
        assert_eq!(app.verdict_code(&key).await, "DISABLED");
    }
}

#[tokio::test]
async fn pausing_covers_the_subtree_charges_nothing_and_is_reversible() {
    let app = TestApp::new().await;
    let other = app.new_instance(DEFAULT_OPTIONS);
    let root = app.create_cascading_group(&[limit("REQUEST", "DAY", 9)]).await;
    let child = app.create_child(&root, &[]).await;
    let key = app.mint(&child).await;
    for path in [format!("groups/{root}"), format!("groups/{child}"), key_path(&key)] {
        assert_eq!(other.verify_call(&key, 0).await["code"], "VALID");
        assert_eq!(app.patch(&path, json!({"enabled": false})).await.ok()["enabled"], false);
        app.patch(&path, json!({"name": "n", "metadata": {"name": "n"}})).await.ok();
        assert_eq!(other.verify_call(&key, 0).await["code"], "DISABLED");
        assert_eq!(app.get(&key_path(&key)).await.ok()["state"], "DISABLED");
        app.mint(&child).await;
        app.patch(&path, json!({"enabled": true})).await.ok();
    }
    assert_eq!(app.current_usage(&root).await, 3);
}

#[tokio::test]
async fn lookup_by_prefix_returns_the_highest_priority_state() {
    let app = TestApp::new().await;
    let group = text(
        &app.post("groups", group_body("acct", json!([{"slug": "m"}]), json!({}))).await.ok()["id"],
    );
    let key = format!("a+b/?&=%41 é#{}", key(1));
    let body = json!({"key": key, "name": "n", "expires_at": "2030-01-01T13:00:00Z"});
    app.send(app.registration(&group, body.to_string())).await.ok();
    let mut expected = json!({
        "prefix": prefix(&key), "name": "n", "enabled": true, "state": "VALID",
        "revoked_at": null, "revoked_by": null,
        "created_at": "2030-01-01T12:00:00Z", "expires_at": "2030-01-01T13:00:00Z",
        "group_id": group, "external_entity_id": "acct",
        "allowed_models": null, "rate_limits": [], "usage_limits": [], "budgets": [], "last_used_at": null,
    });
    let path = key_path(&key);
    for gateway in [Gateway::Http, Gateway::Rest, Gateway::FunctionUrl] {
        assert_eq!(app.send(app.request("GET", &path).through(gateway)).await.ok(), expected);
    }
    app.set_time(NOON + HOUR);
    assert_eq!(app.get(&path).await.ok()["state"], "EXPIRED");
    (expected["enabled"], expected["state"]) = (json!(false), json!("DISABLED"));
    assert_eq!(app.patch(&path, json!({"enabled": false})).await.ok(), expected);
    app.revoke(&key).await.ok();
    expected["state"] = json!("REVOKED");
    expected["revoked_at"] = json!("2030-01-01T13:00:00Z");
    expected["revoked_by"] = json!(app.management.split('_').nth(2));
    assert_eq!(app.get(&path).await.ok(), expected);
    app.patch(&path, json!({"enabled": true})).await.error(404, "KEY_NOT_FOUND");

    app.get("api_keys?prefix=0123456789abcdef").await.error(404, "KEY_NOT_FOUND");
    for query in ["", "?prefix=", &format!("?prefix={}", percent_encode(&key))] {
        app.get(&format!("api_keys{query}")).await.invalid("first 16 characters");
    }
}

#[tokio::test]
async fn a_moved_key_charges_its_new_group_and_past_usage_stays_with_the_old() {
    let app = TestApp::new().await;
    let other = app.new_instance(DEFAULT_OPTIONS);
    let old = app.create_group(&[limit("REQUEST", "DAY", 2)]).await;
    let pool = app.create_cascading_group(&[limit("REQUEST", "DAY", 3)]).await;
    let new = app.create_child(&pool, &[]).await;
    let key = app.mint(&old).await;
    assert_eq!(other.count_admitted(&key, 3).await, 2);

    let path = format!("groups/{old}/api_keys/{}", prefix(&key));
    app.patch(&path, json!({"group_id": new})).await.ok();
    app.get(&path).await.error(404, "KEY_NOT_FOUND");
    assert_eq!(app.list_field(&format!("groups/{old}/api_keys"), "prefix", 9).await, [""; 0]);
    assert_eq!(
        app.list_field(&format!("groups/{new}/api_keys"), "prefix", 9).await,
        [prefix(&key)]
    );
    assert_eq!(other.count_admitted(&key, 4).await, 3);
    assert_eq!([app.current_usage(&old).await, app.current_usage(&pool).await], [2, 3]);
    app.delete(&format!("groups/{old}")).await.ok();
    assert_eq!(other.verdict_code(&key).await, "VALID");

    let foreign = app.other_workspace().await.create_group(&[]).await;
    let move_to = async |group: &str| {
        let body = json!({"group_id": group, "name": "lost"});
        app.send_expecting_no_change(app.request("PATCH", &key_path(&key)).json(body)).await
    };
    for missing in [&old, "aaaaaaaaaaaa", "nonsense"] {
        move_to(missing).await.error(404, "GROUP_NOT_FOUND");
    }
    move_to(&foreign).await.error(403, "FOREIGN_GROUP");
    app.delete(&format!("groups/{pool}")).await.ok();
    move_to(&app.create_group(&[]).await).await.error(404, "KEY_NOT_FOUND");
}
