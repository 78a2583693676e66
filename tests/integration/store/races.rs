//! Tests of concurrent writes. Most block one request's write while another request completes.

use std::time::Duration;

use crate::support::*;

/// Runs `first` up to its write, then all of `second`, then the rest of `first`.
async fn run_overtaken_by(
    world: &World,
    first: impl Future<Output = Reply>,
    second: impl Future<Output = Reply>,
) -> Reply {
    let gate = world.tap.hold(Op::is_write);
    let overtake = async {
        gate.arrival().await;
        second.await.ok();
        gate.release().await;
    };
    tokio::join!(first, overtake).0
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_creates_with_one_external_id_create_one_group() {
    let world = World::new().await;
    // The second round races for the id that deleting the first round's winner freed.
    for _ in 0..2 {
        let body = || new_group("acct", json!([{"slug": MODEL}]), json!({}));
        let replies =
            at_once(&world, 24, |instance, _| async move { instance.post("groups", body()).await })
                .await;
        let (mut won, lost): (Vec<_>, Vec<_>) =
            replies.into_iter().partition(|reply| reply.status == 200);
        assert_eq!(won.len(), 1);
        lost.into_iter().for_each(|reply| drop(reply.error(400, "EXTERNAL_ID_TAKEN")));
        let id = text(&won.remove(0).ok()["id"]);
        assert_eq!(world.listed("groups", "id", 100).await, [id.as_str()]);
        world.delete(&format!("groups/{id}")).await.ok();
    }
}

#[tokio::test]
async fn a_write_that_races_a_group_deletion_leaves_nothing_usable() {
    let world = World::new().await;
    let delete = async |group: &str| world.delete(&format!("groups/{group}")).await;

    let group = world.group(&[]).await;
    run_overtaken_by(&world, world.register(&group, &key(1)), delete(&group)).await.ok();
    assert_eq!(world.verdict(&key(1)).await, "REVOKED");

    let group = world.group(&[]).await;
    let child = run_overtaken_by(&world, world.try_child(&group, &[]), delete(&group)).await.ok();
    world.register(&text(&child["id"]), &key(2)).await.error(404, "GROUP_NOT_FOUND");

    let group = world.group(&[]).await;
    run_overtaken_by(&world, world.set_limits(&group, &[]), delete(&group))
        .await
        .error(404, "GROUP_NOT_FOUND");

    let group = world.group(&[]).await;
    run_overtaken_by(&world, delete(&group), delete(&group)).await.error(404, "GROUP_NOT_FOUND");

    assert_eq!(world.get("groups").await.ok()["items"], json!([]));
    let external_id = text(&child["metadata"]["external_entity_id"]);
    world.post("groups", new_group(&external_id, json!([{"slug": MODEL}]), json!({}))).await.ok();
}

#[tokio::test]
async fn concurrent_updates_of_different_fields_both_apply() {
    let world = World::new().await;
    let limits = [limit("TOKEN", "DAY", 5)];
    for group in [world.group(&limits).await, world.cascading(&limits).await] {
        let path = format!("groups/{group}");
        let rename = world.patch(&path, json!({"metadata": {"name": "new"}}));
        run_overtaken_by(&world, rename, world.set_limits(&group, &[])).await.ok();
        let stored = world.get(&path).await.ok();
        assert_eq!(
            (&stored["metadata"]["name"], &stored["models"]),
            (&json!("new"), &json!([model(MODEL, &[])]))
        );

        let path = format!("{path}/api_keys/{}", prefix(&world.mint(&group).await));
        let expiry = json!("2040-01-01T00:00:00Z");
        let expire = world.patch(&path, json!({"expires_at": expiry}));
        run_overtaken_by(&world, world.patch(&path, json!({"name": "new"})), expire).await.ok();
        let stored = world.get(&path).await.ok();
        assert_eq!((&stored["name"], &stored["expires_at"]), (&json!("new"), &expiry));

        let rename = world.patch(&path, json!({"name": "back"}));
        run_overtaken_by(&world, rename, world.delete(&path)).await.error(404, "KEY_NOT_FOUND");
    }
}

#[tokio::test]
async fn a_lowered_parent_limit_applies_to_a_concurrently_created_child() {
    let world = World::new().await;
    let daily = |threshold| [limit("REQUEST", "DAY", threshold)];
    let (root, mut child) = (world.cascading(&daily(100)).await, String::new());
    let sign_up = async {
        let reply = world.try_child(&root, &daily(90)).await;
        child = text(&reply.body["id"]);
        reply
    };
    run_overtaken_by(&world, world.set_limits(&root, &daily(5)), sign_up).await.ok();
    assert_eq!(world.admitted(&world.mint(&child).await, 7).await, 5);

    let with_tokens =
        |requests, tokens| [daily(requests)[0].clone(), limit("TOKEN", "DAY", tokens)];
    let rename = json!({"metadata": {"name": "n"}, "enabled": false});
    world.patch(&format!("groups/{child}"), rename).await.ok();
    world.set_limits(&child, &with_tokens(90, 10)).await.ok();
    world.set_limits(&child, &with_tokens(60, 10)).await.ok();
    world.set_limits(&root, &with_tokens(6, 10)).await.ok();
    world.set_limits(&child, &with_tokens(61, 10)).await.error(400, "EXCEEDS_PARENT_LIMIT");
    world.set_limits(&root, &with_tokens(5, 10)).await.error(400, "EXCEEDS_PARENT_LIMIT");
}

#[tokio::test]
async fn a_timed_out_attempt_cannot_overwrite_a_later_update() {
    let world = World::new().await;
    let short_timeout = world.instance(Options { attempt: Duration::from_secs(1), ..USUAL });
    let group = world.group(&[]).await;
    let key_path = format!("groups/{group}/api_keys/{}", prefix(&world.mint(&group).await));
    let named = |name: &str| json!({"name": name, "metadata": {"name": name}});
    for path in [format!("groups/{group}"), key_path] {
        let gate = world.tap.hold(Op::is_write);
        short_timeout.patch(&path, named("first")).await.ok();
        let second = world.patch(&path, named("second")).await.ok();
        gate.release().await;
        assert_eq!(world.get(&path).await.ok(), second);
    }
}

#[tokio::test]
async fn a_moved_key_survives_a_group_deletion_only_if_the_move_came_first() {
    let world = World::new().await;
    let safe = world.group(&[]).await;
    for (deleted_level, move_is_first) in (0..6).map(|case| (case / 2, case % 2 == 0)) {
        let root = world.group(&[]).await;
        let middle = world.child(&root, &[]).await;
        let leaf = world.child(&middle, &[]).await;
        let key = world.mint(&leaf).await;
        let key_path = format!("groups/{leaf}/api_keys/{}", prefix(&key));
        let group_path = format!("groups/{}", [root, middle, leaf][deleted_level]);
        let (move_key, delete) =
            (world.patch(&key_path, json!({"group_id": safe})), world.delete(&group_path));
        if move_is_first {
            run_overtaken_by(&world, delete, move_key).await.ok();
        } else {
            run_overtaken_by(&world, move_key, delete).await.error(404, "KEY_NOT_FOUND");
        }
        assert_eq!(world.verdict(&key).await, if move_is_first { "VALID" } else { "REVOKED" });
    }
}

#[tokio::test]
async fn a_key_moved_just_before_a_group_deletion_is_not_reported_revoked() {
    let world = World::new().await;
    let safe = world.group(&[]).await;
    for route in ["verify", "api_keys/revoke"] {
        let old = world.group(&[]).await;
        let key = world.mint(&old).await;
        let gate = world.tap.hold(|op| op.mentions("groups#"));
        let (reply, ()) =
            tokio::join!(world.post(route, json!({"key": key, "prefix": prefix(&key)})), async {
                gate.arrival().await;
                world
                    .patch(&format!("api_keys?prefix={}", prefix(&key)), json!({"group_id": safe}))
                    .await
                    .ok();
                world.delete(&format!("groups/{old}")).await.ok();
                gate.release().await;
            });
        assert_ne!(reply.ok()["code"], "REVOKED");
    }
}

/// Runs `second` while `first`'s transaction is visible except for its first item. That item
/// becomes visible once `second` has finished, or has kept retrying its reads for a while.
async fn run_during_torn_transaction(
    world: &World,
    first: impl Future<Output = Reply>,
    second: impl Future<Output = Reply>,
) -> Reply {
    let gate = std::sync::Arc::new(Gate::default());
    world.tap.once(Fault::Tear(Until::Released(gate.clone())), Op::is_write);
    let race = async {
        gate.arrival().await;
        world.tap.take();
        let is_waiting = async {
            let mut calls = 0;
            while calls < 9 {
                tokio::time::sleep(Duration::from_millis(5)).await;
                calls += world.tap.take().len();
            }
        };
        tokio::pin!(second);
        let early = tokio::select! { reply = &mut second => Some(reply), () = is_waiting => None };
        gate.release().await;
        match early {
            Some(reply) => reply,
            None => second.await,
        }
    };
    let (first, second) = tokio::join!(first, race);
    first.ok();
    second
}

#[tokio::test]
async fn a_create_waits_for_a_partially_visible_transaction() {
    let world = World::new().await;
    let create = || world.post("groups", new_group("acct", json!([{"slug": MODEL}]), json!({})));
    run_during_torn_transaction(&world, create(), create()).await.error(400, "EXTERNAL_ID_TAKEN");
}

#[tokio::test]
async fn a_key_with_a_partially_visible_move_survives_deletion_of_its_old_group() {
    let world = World::new().await;
    let new = world.group(&[]).await;
    for revokes in [false, true] {
        let old = world.group(&[]).await;
        let key = world.mint(&old).await;
        let path = format!("api_keys?prefix={}", prefix(&key));
        let delete_and_use_key = async {
            world.delete(&format!("groups/{old}")).await.ok();
            if revokes { world.revoke(&key).await } else { world.verify(json!({"key": key})).await }
        };
        let reply = run_during_torn_transaction(
            &world,
            world.patch(&path, json!({"group_id": new})),
            delete_and_use_key,
        )
        .await
        .ok();
        assert!(revokes || reply["valid"] == true, "{reply}");
        assert_eq!(world.verdict(&key).await, if revokes { "REVOKED" } else { "VALID" });
    }
}
