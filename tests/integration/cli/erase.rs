//! `keyward erase`.

use crate::support::*;

/// Builds a two-level customer whose every name and note contains `label`, and returns its root
/// and a live key.
async fn customer(app: &TestApp, label: &str) -> (String, String) {
    let (root, live) = app.prepaid_customer("5").await;
    let team = app.create_child(&root, &[]).await;
    let revoked = app.mint(&team).await;
    app.mint(&team).await;
    for group in [&root, &team] {
        app.update_group(group, json!({"metadata": {"name": label}})).await;
    }
    for key in [&live, &revoked] {
        let details =
            json!({"name": format!("{label}@example.com"), "budgets": budgets(&[("TOTAL", "1")])});
        app.patch(&format!("api_keys?prefix={}", prefix(key)), details).await.ok();
    }
    for (field, target) in [("group_id", team), ("prefix", prefix(&revoked))] {
        let credit = json!({"id": target, field: target, "amount": "2", "note": label});
        app.post("credits", credit).await.ok();
    }
    app.revoke(&revoked).await.ok();
    app.finish_call(&app.start_call(&live, 100, 100).await, 100, 100).await.ok();
    (root, live)
}

fn erase(app: &TestApp, arguments: &str) -> CommandOutput {
    let shell = Shell::new().with(aws_variables(&app.dynamo.endpoint));
    shell.run(&format!("erase {} {arguments} --json", app.workspace))
}

async fn items_with(app: &TestApp, label: &str) -> Vec<Value> {
    let mut items = app.dynamo.items().await;
    items.retain(|item| item.to_string().contains(label));
    items
}

#[tokio::test(flavor = "multi_thread")]
async fn erase_removes_a_deleted_subtrees_names_and_notes_and_nothing_else() {
    let app = TestApp::new().await;
    let (root, key) = customer(&app, "leaving").await;
    let (staying, _) = customer(&app, "staying").await;
    let other = app.other_workspace().await;
    customer(&other, "staying").await;
    erase(&app, &root).fails(1, "the group is live");
    let deleted = app.delete(&format!("groups/{root}")).await.ok();
    erase(&other, &root).fails(1, "no such group");
    assert_eq!(items_with(&app, "leaving").await.len(), 8);

    let (untouched, count) = (items_with(&app, "staying").await, app.dynamo.items().await.len());
    let totals = app.totals("start_date=2030-01-01&end_date=2030-01-02").await;
    let by_name = format!("--customer {}", text(&deleted["metadata"]["external_entity_id"]));
    assert_eq!(
        erase(&app, &by_name).ok(),
        json!({"group_names": 2, "key_names": 2, "credit_notes": 2})
    );
    assert_eq!(items_with(&app, "leaving").await, [""; 0]);
    assert_eq!(items_with(&app, "staying").await, untouched);
    assert_eq!(app.dynamo.items().await.len(), count);
    assert_eq!(app.totals("start_date=2030-01-01&end_date=2030-01-02").await, totals);
    assert_eq!(
        erase(&app, &root).ok(),
        json!({"group_names": 0, "key_names": 0, "credit_notes": 0})
    );

    let found = app.get(&format!("api_keys?prefix={}", prefix(&key))).await.ok();
    assert_eq!(fields(&found, ["state", "name"]), json!(["REVOKED", null]));
    assert_eq!(app.get(&format!("groups/{staying}")).await.ok()["metadata"]["name"], "staying");
}

#[tokio::test(flavor = "multi_thread")]
async fn erase_names_the_other_deleted_groups_that_had_the_external_id() {
    let app = TestApp::new().await;
    let mut ids = Vec::new();
    for is_deleted in [true, true, false] {
        let mut body = group_body("acct", json!([model(MODEL, &[])]), json!({}));
        body["metadata"]["name"] = json!("personal");
        let id = text(&app.post("groups", body).await.ok()["id"]);
        if is_deleted {
            app.delete(&format!("groups/{id}")).await.ok();
        }
        ids.push(id);
    }
    let warning = erase(&app, &ids[1]).exits(0).stderr;
    assert_eq!(Vec::from_iter(ids.iter().map(|id| warning.contains(id))), [true, false, false]);
    assert_eq!(items_with(&app, "personal").await.len(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_erasure_that_fails_partway_says_so_and_a_rerun_finishes_it() {
    for writes_allowed in [1, 5] {
        let app = TestApp::new().await;
        let (root, _) = customer(&app, "leaving").await;
        app.delete(&format!("groups/{root}")).await.ok();
        let mut writes = 0;
        app.dynamo.inject(move |op| {
            writes += usize::from(op.is_write());
            (writes > writes_allowed).then_some(Fault::Throttle)
        });
        erase(&app, &root).fails(1, "run it again");
        assert_eq!(items_with(&app, "leaving").await.len(), 8 - writes_allowed);

        // Short pages put a credit and its key on different ones.
        app.dynamo.inject(|op| (op.name == "Scan").then_some(Fault::Partial));
        erase(&app, &format!("{root} --read-units 1000000")).ok();
        assert_eq!(items_with(&app, "leaving").await, [""; 0]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_update_in_flight_cannot_write_an_erased_name_back() {
    let app = TestApp::new().await;
    let (root, key) = customer(&app, "leaving").await;
    let gate = app.dynamo.block_first(DynamoOp::is_write);
    let path = format!("api_keys?prefix={}", prefix(&key));
    let (paused, ()) = tokio::join!(app.patch(&path, json!({"enabled": false})), async {
        gate.wait_until_blocked().await;
        app.delete(&format!("groups/{root}")).await.ok();
        erase(&app, &root).ok();
        gate.release().await;
    });
    paused.error(404, "KEY_NOT_FOUND");
    assert_eq!(items_with(&app, "leaving").await, [""; 0]);
}
