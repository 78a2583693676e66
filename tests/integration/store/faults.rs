//! Tests of DynamoDB faults, injected one at a time. The `soak` test combines them.

use crate::support::*;

/// A fault plan that fails the first attempt at each operation.
fn fail_first_attempts(fault: Fault) -> impl FnMut(&Op) -> Option<Fault> {
    let mut attempted = Vec::new();
    move |op| {
        let name = op.name.clone() + &op.body["ConditionExpression"].to_string();
        let is_first = !attempted.contains(&name);
        attempted.push(name);
        is_first.then(|| fault.clone())
    }
}

#[tokio::test]
async fn every_route_retries_a_transient_fault_and_takes_effect_once() {
    let base = World::new().await;
    for fault in [
        Fault::LoseReply,
        Fault::ErrorAfter,
        Fault::Error,
        Fault::Throttle,
        Fault::Conflict,
        Fault::Partial,
    ] {
        base.tap.heal();
        let world = base.neighbour().await;
        for Route { template, request, .. } in every_route(&world).await {
            world.tap.inject(fail_first_attempts(fault.clone()));
            let reply = world.send(request).await;
            assert_eq!(reply.status, 200, "{template} under {fault:?}: {reply:?}");
        }
        let groups = world.listed("groups", "id", 100).await;
        assert_eq!((groups.len(), world.used(&groups[0]).await), (1, 1), "{fault:?}");
    }
}

#[tokio::test]
async fn an_outage_at_any_step_of_any_route_returns_503() {
    let world = World::new().await;
    for Route { template, request, .. } in every_route(&world).await {
        for healthy_calls in 0.. {
            let mut calls = 0;
            world.tap.inject(move |_| {
                calls += 1;
                (calls > healthy_calls).then_some(Fault::Error)
            });
            // Advance the clock past the lease that a failed usage report leaves behind.
            world.set_time(NOON + healthy_calls * MINUTE);
            let reply = world.send(request.clone()).await;
            if reply.status == 200 {
                assert!(healthy_calls > 0, "{template}");
                break;
            }
            reply.error(503, "STORAGE_UNAVAILABLE");
        }
    }
}

#[tokio::test]
async fn a_retried_create_recognises_its_own_write_without_token_deduplication() {
    let world = World::new().await;
    let gate = world.tap.hold(Op::is_write);
    let (reply, ()) = tokio::join!(world.try_group(json!({}), &[]), async {
        gate.arrival().await;
        let mut duplicate = world.tap.take().pop().unwrap().body;
        duplicate["ClientRequestToken"] = json!("another");
        world.tap.direct("TransactWriteItems", duplicate).await;
        gate.release().await;
    });
    assert_eq!(world.listed("groups", "id", 100).await, [text(&reply.ok()["id"])]);
}

#[tokio::test]
async fn an_update_whose_response_is_lost_is_applied_once() {
    let world = World::new().await;
    let group = world.group(&[]).await;
    let key_path = format!("groups/{group}/api_keys/{}", prefix(&world.mint(&group).await));
    for (path, kind) in [(key_path, "key"), (format!("groups/{group}"), "groups")] {
        world.tap.once(Fault::LoseReply, Op::is_write);
        world.patch(&path, json!({"name": "n", "metadata": {"name": "n"}})).await.ok();
        assert_eq!(world.tap.items_of(kind).await[0]["revision"]["N"], "1");
    }
}

#[tokio::test]
async fn a_refund_is_retried_only_if_it_was_definitely_not_applied() {
    let world = World::new().await;
    let daily = [limit("TOKEN", "DAY", 100)];
    for (fault, expected_usage) in
        [(Fault::LoseReply, 20), (Fault::Throttle, 20), (Fault::Error, 25)]
    {
        let root = world.cascading(&daily).await;
        let child = world.child(&root, &daily).await;
        let key = world.mint(&child).await;
        world.spend(&key, 20).await;

        let mut on_refund = Some(fault);
        world.tap.inject(move |op| match op.is_write() {
            true if op.mentions(&format!("#{root}#")) => Some(Fault::Error),
            true => on_refund.take_if(|_| op.mentions(r#""-5""#)),
            false => None,
        });
        world
            .verify(json!({"key": key, "model": MODEL, "tokens": 5}))
            .await
            .error(503, "STORAGE_UNAVAILABLE");
        world.tap.heal();
        assert_eq!(world.used(&child).await, expected_usage);
    }
}

#[tokio::test]
async fn a_missing_ancestor_fails_closed() {
    let world = World::new().await;
    let root = world.cascading(&[limit("REQUEST", "DAY", 1)]).await;
    let key = world.mint(&world.child(&root, &[]).await).await;
    let root_body = world.get(&format!("groups/{root}")).await.ok();
    let address = json!({"pk": {"S": format!("groups#{}", world.workspace)}, "sk": {"S": root}});
    world.tap.direct("DeleteItem", json!({"Key": address})).await;
    world.verify(json!({"key": key, "model": MODEL})).await.error(503, "STORAGE_UNAVAILABLE");
    world.get("groups").await.error(503, "STORAGE_UNAVAILABLE");
    world.post("groups", root_body).await.error(503, "STORAGE_UNAVAILABLE");
}
