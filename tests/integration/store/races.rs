//! Most of these hold one request's write at the table's door while another runs to its end.

use std::time::Duration;

use crate::support::*;

/// Runs `first` up to its write, then all of `second`, then the rest of `first`.
async fn overtaken(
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
async fn racing_creates_with_one_external_id_give_one_group() {
    let world = World::new().await;
    // The second round races for the id that the first round's winner gave up.
    for _ in 0..2 {
        let body = || new_group("acct", json!([{"slug": MODEL}]), json!({}));
        let replies =
            at_once(&world, 24, |it, _| async move { it.post("groups", body()).await }).await;
        let (mut won, lost): (Vec<_>, Vec<_>) =
            replies.into_iter().partition(|it| it.status == 200);
        assert_eq!(won.len(), 1);
        lost.into_iter().for_each(|reply| drop(reply.error(400, "EXTERNAL_ID_TAKEN")));
        let id = text(&won.remove(0).ok()["id"]);
        assert_eq!(world.listed("groups", "id", 100).await, [id.as_str()]);
        world.delete(&format!("groups/{id}")).await.ok();
    }
}

#[tokio::test]
async fn whatever_races_a_delete_leaves_nothing_usable() {
    let world = World::new().await;
    let delete = async |group: &str| world.delete(&format!("groups/{group}")).await;

    let group = world.group(&[]).await;
    overtaken(&world, world.register(&group, &key(1)), delete(&group)).await.ok();
    assert_eq!(world.verdict(&key(1)).await, "REVOKED");

    let group = world.group(&[]).await;
    let child = overtaken(&world, world.try_child(&group, &[]), delete(&group)).await.ok();
    world.register(&text(&child["id"]), &key(2)).await.error(404, "GROUP_NOT_FOUND");

    let group = world.group(&[]).await;
    overtaken(&world, world.set_limits(&group, &[]), delete(&group))
        .await
        .error(404, "GROUP_NOT_FOUND");

    let group = world.group(&[]).await;
    overtaken(&world, delete(&group), delete(&group)).await.error(404, "GROUP_NOT_FOUND");

    assert_eq!(world.get("groups").await.ok()["items"], json!([]));
    let external_id = text(&child["metadata"]["external_entity_id"]);
    world.post("groups", new_group(&external_id, json!([{"slug": MODEL}]), json!({}))).await.ok();
}

#[tokio::test]
async fn racing_updates_of_different_fields_both_hold() {
    let world = World::new().await;
    let limits = [limit("TOKEN", "DAY", 5)];
    for group in [world.group(&limits).await, world.cascading(&limits).await] {
        let path = format!("groups/{group}");
        let rename = world.patch(&path, json!({"metadata": {"name": "new"}}));
        overtaken(&world, rename, world.set_limits(&group, &[])).await.ok();
        let found = world.get(&path).await.ok();
        assert_eq!(
            (&found["metadata"]["name"], &found["models"]),
            (&json!("new"), &json!([model(MODEL, &[])]))
        );

        let path = format!("{path}/api_keys/{}", prefix(&world.mint(&group).await));
        let expiry = json!("2040-01-01T00:00:00Z");
        let expire = world.patch(&path, json!({"expires_at": expiry}));
        overtaken(&world, world.patch(&path, json!({"name": "new"})), expire).await.ok();
        let found = world.get(&path).await.ok();
        assert_eq!((&found["name"], &found["expires_at"]), (&json!("new"), &expiry));

        let rename = world.patch(&path, json!({"name": "back"}));
        overtaken(&world, rename, world.delete(&path)).await.error(404, "KEY_NOT_FOUND");
    }
}

#[tokio::test]
async fn a_parent_is_lowered_while_customers_sign_up_and_holds_one_that_slipped_past() {
    let world = World::new().await;
    let daily = |threshold| [limit("REQUEST", "DAY", threshold)];
    let (root, mut child) = (world.cascading(&daily(100)).await, String::new());
    let sign_up = async {
        let reply = world.try_child(&root, &daily(90)).await;
        child = text(&reply.body["id"]);
        reply
    };
    overtaken(&world, world.set_limits(&root, &daily(5)), sign_up).await.ok();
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
async fn a_stalled_attempt_cannot_undo_a_later_update() {
    let world = World::new().await;
    let hasty = world.instance(Options { attempt: Duration::from_secs(1), ..USUAL });
    let group = world.group(&[]).await;
    let key_path = format!("groups/{group}/api_keys/{}", prefix(&world.mint(&group).await));
    let named = |name: &str| json!({"name": name, "metadata": {"name": name}});
    for path in [format!("groups/{group}"), key_path] {
        let gate = world.tap.hold(Op::is_write);
        hasty.patch(&path, named("first")).await.ok();
        let second = world.patch(&path, named("second")).await.ok();
        gate.release().await;
        assert_eq!(world.get(&path).await.ok(), second);
    }
}

#[tokio::test]
async fn a_move_outlives_a_deletion_only_if_it_came_first() {
    let world = World::new().await;
    let safe = world.group(&[]).await;
    for (deleted_level, move_is_first) in (0..6).map(|case| (case / 2, case % 2 == 0)) {
        let root = world.group(&[]).await;
        let middle = world.child(&root, &[]).await;
        let leaf = world.child(&middle, &[]).await;
        let key = world.mint(&leaf).await;
        let key_path = format!("groups/{leaf}/api_keys/{}", prefix(&key));
        let group_path = format!("groups/{}", [root, middle, leaf][deleted_level]);
        let (relocate, delete) =
            (world.patch(&key_path, json!({"group_id": safe})), world.delete(&group_path));
        if move_is_first {
            overtaken(&world, delete, relocate).await.ok();
        } else {
            overtaken(&world, relocate, delete).await.error(404, "KEY_NOT_FOUND");
        }
        assert_eq!(world.verdict(&key).await, if move_is_first { "VALID" } else { "REVOKED" });
    }
}

#[tokio::test]
async fn a_key_that_leaves_just_before_a_deletion_never_reads_as_ended() {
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

/// Runs `second` while all of `first`'s transaction but the group's item can be read. That shows once
/// `second` has ended, or has gone on reading for a while.
async fn while_torn(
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
async fn a_transaction_that_shows_in_part_is_waited_for() {
    let world = World::new().await;
    let create = || world.post("groups", new_group("acct", json!([{"slug": MODEL}]), json!({})));
    while_torn(&world, create(), create()).await.error(400, "EXTERNAL_ID_TAKEN");
}

#[tokio::test]
async fn a_key_whose_move_does_not_show_yet_does_not_end_with_its_old_group() {
    let world = World::new().await;
    let new = world.group(&[]).await;
    for revokes in [false, true] {
        let old = world.group(&[]).await;
        let key = world.mint(&old).await;
        let path = format!("api_keys?prefix={}", prefix(&key));
        let delete_and_ask = async {
            world.delete(&format!("groups/{old}")).await.ok();
            if revokes { world.revoke(&key).await } else { world.verify(json!({"key": key})).await }
        };
        let reply =
            while_torn(&world, world.patch(&path, json!({"group_id": new})), delete_and_ask)
                .await
                .ok();
        assert!(revokes || reply["valid"] == true, "{reply}");
        assert_eq!(world.verdict(&key).await, if revokes { "REVOKED" } else { "VALID" });
    }
}
