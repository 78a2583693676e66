//! Tests of concurrent writes. Most block one request's write while another request completes.

use std::time::Duration;

use crate::support::*;

/// Runs `first` up to its write, then all of `second`, then the rest of `first`.
async fn run_overtaken_by(
    app: &TestApp,
    first: impl Future<Output = ApiResponse>,
    second: impl Future<Output = ApiResponse>,
) -> ApiResponse {
    let gate = app.dynamo.block_first(DynamoOp::is_write);
    let overtake = async {
        gate.wait_until_blocked().await;
        second.await.ok();
        gate.release().await;
    };
    tokio::join!(first, overtake).0
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_creates_with_one_external_id_create_one_group() {
    let app = TestApp::new().await;
    // The second round races for the id that deleting the first round's winner freed.
    for _ in 0..2 {
        let body = || group_body("acct", json!([{"slug": MODEL}]), json!({}));
        let replies = run_concurrently(&app, 24, |instance, _| async move {
            instance.post("groups", body()).await
        })
        .await;
        let (mut won, lost): (Vec<_>, Vec<_>) =
            replies.into_iter().partition(|response| response.status == 200);
        assert_eq!(won.len(), 1);
        lost.into_iter().for_each(|response| drop(response.error(400, "EXTERNAL_ID_TAKEN")));
        let id = text(&won.remove(0).ok()["id"]);
        assert_eq!(app.list_field("groups", "id", 100).await, [id.as_str()]);
        app.delete(&format!("groups/{id}")).await.ok();
    }
}

#[tokio::test]
async fn a_write_that_races_a_group_deletion_leaves_nothing_usable() {
    let app = TestApp::new().await;
    let delete = async |group: &str| app.delete(&format!("groups/{group}")).await;

    let group = app.create_group(&[]).await;
    run_overtaken_by(&app, app.register(&group, &key(1)), delete(&group)).await.ok();
    assert_eq!(app.verdict_code(&key(1)).await, "REVOKED");

    let group = app.create_group(&[]).await;
    let child =
        run_overtaken_by(&app, app.try_create_child(&group, &[]), delete(&group)).await.ok();
    app.register(&text(&child["id"]), &key(2)).await.error(404, "GROUP_NOT_FOUND");

    let group = app.create_group(&[]).await;
    run_overtaken_by(&app, app.set_limits(&group, &[]), delete(&group))
        .await
        .error(404, "GROUP_NOT_FOUND");

    let group = app.create_group(&[]).await;
    run_overtaken_by(&app, delete(&group), delete(&group)).await.error(404, "GROUP_NOT_FOUND");

    assert_eq!(app.get("groups").await.ok()["items"], json!([]));
    let external_id = text(&child["metadata"]["external_entity_id"]);
    app.post("groups", group_body(&external_id, json!([{"slug": MODEL}]), json!({}))).await.ok();
}

#[tokio::test]
async fn concurrent_updates_of_different_fields_both_apply() {
    let app = TestApp::new().await;
    let limits = [limit("TOKEN", "DAY", 5)];
    for group in [app.create_group(&limits).await, app.create_cascading_group(&limits).await] {
        let path = format!("groups/{group}");
        let rename = app.patch(&path, json!({"metadata": {"name": "new"}}));
        run_overtaken_by(&app, rename, app.set_limits(&group, &[])).await.ok();
        let stored = app.get(&path).await.ok();
        assert_eq!(
            (&stored["metadata"]["name"], &stored["models"]),
            (&json!("new"), &json!([model(MODEL, &[])]))
        );

        let path = format!("{path}/api_keys/{}", prefix(&app.mint(&group).await));
        let expiry = json!("2040-01-01T00:00:00Z");
        let expire = app.patch(&path, json!({"expires_at": expiry}));
        run_overtaken_by(&app, app.patch(&path, json!({"name": "new"})), expire).await.ok();
        let stored = app.get(&path).await.ok();
        assert_eq!((&stored["name"], &stored["expires_at"]), (&json!("new"), &expiry));

        let rename = app.patch(&path, json!({"name": "back"}));
        run_overtaken_by(&app, rename, app.delete(&path)).await.error(404, "KEY_NOT_FOUND");
    }
}

#[tokio::test]
async fn a_lowered_parent_limit_applies_to_a_concurrently_created_child() {
    let app = TestApp::new().await;
    let daily = |threshold| [limit("REQUEST", "DAY", threshold)];
    let (root, mut child) = (app.create_cascading_group(&daily(100)).await, String::new());
    let sign_up = async {
        let response = app.try_create_child(&root, &daily(90)).await;
        child = text(&response.body["id"]);
        response
    };
    run_overtaken_by(&app, app.set_limits(&root, &daily(5)), sign_up).await.ok();
    assert_eq!(app.count_admitted(&app.mint(&child).await, 7).await, 5);

    let with_tokens =
        |requests, tokens| [daily(requests)[0].clone(), limit("TOKEN", "DAY", tokens)];
    let rename = json!({"metadata": {"name": "n"}, "enabled": false});
    app.patch(&format!("groups/{child}"), rename).await.ok();
    app.set_limits(&child, &with_tokens(90, 10)).await.ok();
    app.set_limits(&child, &with_tokens(60, 10)).await.ok();
    app.set_limits(&root, &with_tokens(6, 10)).await.ok();
    app.set_limits(&child, &with_tokens(61, 10)).await.error(400, "EXCEEDS_PARENT_LIMIT");
    app.set_limits(&root, &with_tokens(5, 10)).await.error(400, "EXCEEDS_PARENT_LIMIT");
}

#[tokio::test]
async fn a_timed_out_attempt_cannot_overwrite_a_later_update() {
    let app = TestApp::new().await;
    let short_timeout = app.new_instance(InstanceOptions {
        attempt_timeout: Duration::from_secs(1),
        ..DEFAULT_OPTIONS
    });
    let group = app.create_group(&[]).await;
    let key_path = format!("groups/{group}/api_keys/{}", prefix(&app.mint(&group).await));
    let named = |name: &str| json!({"name": name, "metadata": {"name": name}});
    for path in [format!("groups/{group}"), key_path] {
        let gate = app.dynamo.block_first(DynamoOp::is_write);
        short_timeout.patch(&path, named("first")).await.ok();
        let second = app.patch(&path, named("second")).await.ok();
        gate.release().await;
        assert_eq!(app.get(&path).await.ok(), second);
    }
}

#[tokio::test]
async fn a_moved_key_survives_a_group_deletion_only_if_the_move_came_first() {
    let app = TestApp::new().await;
    let safe = app.create_group(&[]).await;
    for (deleted_level, move_is_first) in (0..6).map(|case| (case / 2, case % 2 == 0)) {
        let root = app.create_group(&[]).await;
        let middle = app.create_child(&root, &[]).await;
        let leaf = app.create_child(&middle, &[]).await;
        let key = app.mint(&leaf).await;
        let key_path = format!("groups/{leaf}/api_keys/{}", prefix(&key));
        let group_path = format!("groups/{}", [root, middle, leaf][deleted_level]);
        let (move_key, delete) =
            (app.patch(&key_path, json!({"group_id": safe})), app.delete(&group_path));
        if move_is_first {
            run_overtaken_by(&app, delete, move_key).await.ok();
        } else {
            run_overtaken_by(&app, move_key, delete).await.error(404, "KEY_NOT_FOUND");
        }
        assert_eq!(app.verdict_code(&key).await, if move_is_first { "VALID" } else { "REVOKED" });
    }
}

#[tokio::test]
async fn a_key_moved_just_before_a_group_deletion_is_not_reported_revoked() {
    let app = TestApp::new().await;
    let safe = app.create_group(&[]).await;
    for route in ["verify", "api_keys/revoke"] {
        let old = app.create_group(&[]).await;
        let key = app.mint(&old).await;
        let gate = app.dynamo.block_first(|op| op.mentions("groups#"));
        let (response, ()) =
            tokio::join!(app.post(route, json!({"key": key, "prefix": prefix(&key)})), async {
                gate.wait_until_blocked().await;
                app.patch(&format!("api_keys?prefix={}", prefix(&key)), json!({"group_id": safe}))
                    .await
                    .ok();
                app.delete(&format!("groups/{old}")).await.ok();
                gate.release().await;
            });
        assert_ne!(response.ok()["code"], "REVOKED");
    }
}

/// Runs `second` while `first`'s transaction is visible except for its first item. That item
/// becomes visible once `second` has finished, or has kept retrying its reads for a while.
async fn run_during_torn_transaction(
    app: &TestApp,
    first: impl Future<Output = ApiResponse>,
    second: impl Future<Output = ApiResponse>,
) -> ApiResponse {
    let gate = std::sync::Arc::new(Gate::default());
    app.dynamo
        .inject_once(Fault::TornTransaction(Until::Released(gate.clone())), DynamoOp::is_write);
    let race = async {
        gate.wait_until_blocked().await;
        app.dynamo.take_ops();
        let is_waiting = async {
            let mut calls = 0;
            while calls < 9 {
                tokio::time::sleep(Duration::from_millis(5)).await;
                calls += app.dynamo.take_ops().len();
            }
        };
        tokio::pin!(second);
        let early =
            tokio::select! { response = &mut second => Some(response), () = is_waiting => None };
        gate.release().await;
        match early {
            Some(response) => response,
            None => second.await,
        }
    };
    let (first, second) = tokio::join!(first, race);
    first.ok();
    second
}

#[tokio::test]
async fn a_create_waits_for_a_partially_visible_transaction() {
    let app = TestApp::new().await;
    let create = || app.post("groups", group_body("acct", json!([{"slug": MODEL}]), json!({})));
    run_during_torn_transaction(&app, create(), create()).await.error(400, "EXTERNAL_ID_TAKEN");
}

#[tokio::test]
async fn a_key_with_a_partially_visible_move_survives_deletion_of_its_old_group() {
    let app = TestApp::new().await;
    let new = app.create_group(&[]).await;
    for revokes in [false, true] {
        let old = app.create_group(&[]).await;
        let key = app.mint(&old).await;
        let path = format!("api_keys?prefix={}", prefix(&key));
        let delete_and_use_key = async {
            app.delete(&format!("groups/{old}")).await.ok();
            if revokes { app.revoke(&key).await } else { app.verify(json!({"key": key})).await }
        };
        let response = run_during_torn_transaction(
            &app,
            app.patch(&path, json!({"group_id": new})),
            delete_and_use_key,
        )
        .await
        .ok();
        assert!(revokes || response["valid"] == true, "{response}");
        assert_eq!(app.verdict_code(&key).await, if revokes { "REVOKED" } else { "VALID" });
    }
}

#[tokio::test]
async fn an_external_id_that_a_restore_left_without_its_group_can_be_claimed_again() {
    let app = TestApp::new().await;
    let create = || app.post("groups", group_body("acct", json!([{"slug": MODEL}]), json!({})));
    let lost = create().await.ok();
    let item_key =
        json!({"pk": {"S": format!("groups#{}", app.workspace)}, "sk": {"S": lost["id"]}});
    app.dynamo.send_directly("DeleteItem", json!({"Key": item_key})).await;

    let created = create().await.ok();
    assert_eq!(app.get("groups?external_entity_id=acct").await.ok()["items"], json!([created]));
    create().await.error(400, "EXTERNAL_ID_TAKEN");
}
