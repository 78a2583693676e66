//! Tests of creating, validating, updating and deleting groups.

use crate::support::*;

fn northwind() -> Value {
    json!({
        "metadata": {"name": "Northwind", "external_entity_id": "acct_7"},
        "models": [
            model(MODEL, &[limit("REQUEST", "MINUTE", 60), limit("TOKEN", "DAY", 500_000)]),
            {"slug": "lab/free"},
        ],
    })
}

#[tokio::test]
async fn creates_reads_and_deletes_a_group() {
    let app = TestApp::new().await;
    let created = app.post("groups", northwind()).await.ok();
    let id = text(&created["id"]);
    let limits = [limit("REQUEST", "MINUTE", 60), limit("TOKEN", "DAY", 500_000)];
    let expected = json!({
        "id": id,
        "metadata": {"name": "Northwind", "external_entity_id": "acct_7"},
        "models": [model(MODEL, &limits), model("lab/free", &[])],
        "effective_models": [model(MODEL, &limits.map(|limit| with_source_group(&limit, &id))), model("lab/free", &[])],
        "hierarchy": {"limit_enforcement": "INDEPENDENT", "parent_group_id": null},
        "enabled": true,
        "inherit_models": false,
        "prices": [], "effective_prices": [], "budgets": [], "plan_group_id": null,
        "created_at": "2030-01-01T12:00:00Z",
        "revision": 0,
    });
    assert_eq!(created, expected);
    let path = format!("groups/{id}");
    assert_eq!(app.get(&path).await.ok(), expected);
    assert_eq!(app.get("groups?external_entity_id=acct_7").await.ok()["items"], json!([expected]));
    assert_eq!(app.get("groups?external_entity_id=ACCT_7").await.ok()["items"], json!([]));

    app.set_time(NOON + MINUTE);
    let deleted =
        json!({"id": id, "metadata": expected["metadata"], "deleted_at": "2030-01-01T12:01:00Z"});
    assert_eq!(app.delete(&path).await.ok(), deleted);
    app.get(&path).await.error(404, "GROUP_NOT_FOUND");
    app.delete(&path).await.error(404, "GROUP_NOT_FOUND");
    app.patch(&path, json!({"models": []})).await.error(404, "GROUP_NOT_FOUND");
}

#[tokio::test]
async fn validation_errors_name_the_invalid_field() {
    let app = TestApp::new().await;
    let many = |count: usize| {
        (0..count).map(|number| json!({"slug": number.to_string()})).collect::<Value>()
    };
    let two_rates = json!([limit("TOKEN", "SECOND", 1), limit("TOKEN", "MINUTE", 9)]);
    let cases = [
        ("/metadata", json!(null), "metadata is required"),
        ("/metadata", json!(["n", "x"]), "metadata must be an object"),
        (
            "/metadata/external_entity_id",
            json!(""),
            "external_entity_id must be a string of 1 to 255",
        ),
        ("/metadata/external_entity_id", json!("x".repeat(256)), "external_entity_id must be"),
        ("/metadata/name", json!("x".repeat(256)), "metadata.name must be a string of at most 255"),
        ("/models", json!([]), "1 to 200"),
        ("/models", many(201), "1 to 200"),
        ("/models/1/slug", json!(MODEL), "models[1].slug repeats"),
        ("/models/1/slug", json!(""), "models[1].slug must be"),
        ("/models/0/rate_limits", two_rates, "only one TOKEN limit"),
        (
            "/models/0/rate_limits/0/type",
            json!("CONCURRENT_REQUEST"),
            "type must be REQUEST or TOKEN",
        ),
        ("/models/0/usage_limits/0/type", json!("OUTPUT_TOKEN"), "type must be REQUEST or TOKEN"),
        ("/models/0/rate_limits/0/type", json!({"TOKEN": null}), "type must be REQUEST or TOKEN"),
        (
            "/models/0/rate_limits/0/unit",
            json!("DAY"),
            "rate_limits[0].unit must be SECOND or MINUTE",
        ),
        ("/models/0/usage_limits/0/unit", json!("MINUTE"), "usage_limits[0].unit must be DAY"),
        ("/models/0/rate_limits/0/threshold", json!(-1), "threshold must be an integer from 0"),
        ("/models/0/rate_limits/0/threshold", json!(1.5), "threshold must be an integer"),
        ("/models/0/rate_limits/0/threshold", json!("60"), "threshold must be an integer"),
    ];
    for (pointer, value, message) in cases {
        let mut body = northwind();
        *body.pointer_mut(pointer).unwrap() = value;
        app.send_expecting_no_change(app.request("POST", "groups").json(body))
            .await
            .invalid(message);
    }
    app.try_create_group(json!({"limit_enforcement": "BOTH"}), &[])
        .await
        .invalid("INDEPENDENT or CASCADING");
}

#[tokio::test]
async fn a_maximum_size_group_is_stored_and_enforced() {
    let app = TestApp::new().await;
    let limits =
        ["REQUEST", "TOKEN"].map(|kind| [limit(kind, "SECOND", 9999), limit(kind, "DAY", 9999)]);
    let slug =
        |number: u32| format!("{}{}", "🔑".repeat(254), char::from_u32(0x1f600 + number).unwrap());
    let models: Value = (0..200).map(|number| model(&slug(number), &limits.concat())).collect();
    let group = app.post("groups", group_body(&slug(0), models.clone(), json!({}))).await.ok();
    assert_eq!(group["models"], models);
    let id = text(&group["id"]);
    let key = app.mint(&id).await;
    assert_eq!(app.verify(json!({"key": key, "model": slug(199)})).await.ok()["code"], "VALID");
    let usage = app.get(&format!("groups/{id}/usage")).await.ok();
    assert_eq!(usage["usage"].as_object().unwrap().len(), 200);
    assert_eq!(usage["usage"][slug(199)][0]["current_usage"], 1);
}

#[tokio::test]
async fn an_update_changes_only_the_given_fields() {
    let app = TestApp::new().await;
    let mut expected = app.post("groups", northwind()).await.ok();
    let path = format!("groups/{}", text(&expected["id"]));

    (expected["metadata"]["name"], expected["revision"]) = (json!("Southwind"), json!(1));
    let change = json!({
        "metadata": {"name": "Southwind", "external_entity_id": "other"},
        "hierarchy": {"limit_enforcement": "CASCADING"},
        "models": null,
    });
    assert_eq!(app.patch(&path, change).await.ok(), expected);

    (expected["models"], expected["effective_models"]) = (json!([]), json!([]));
    expected["revision"] = json!(2);
    assert_eq!(
        app.patch(&path, json!({"models": [], "metadata": {"name": null}})).await.ok(),
        expected
    );
    assert_eq!(app.get(&path).await.ok(), expected);
    app.patch(&path, json!({"hierarchy": {}})).await.invalid(
        "metadata.name, models, plan_group_id, prices, budgets, enabled and inherit_models",
    );
}

fn rename(name: &str, expected_revision: u64) -> Value {
    json!({"metadata": {"name": name}, "expected_revision": expected_revision})
}

#[tokio::test]
async fn an_update_with_a_stale_revision_changes_nothing() {
    let app = TestApp::new().await;
    let path = format!("groups/{}", text(&app.post("groups", northwind()).await.ok()["id"]));
    app.patch(&path, rename("first", 0)).await.ok();
    app.patch(&path, rename("stale", 0)).await.error(409, "REVISION_MISMATCH");
    app.patch(&path, json!({"expected_revision": 1})).await.invalid("at least one");
    app.patch(&path, json!({"enabled": true, "expected_revision": "1"}))
        .await
        .invalid("expected_revision");

    // This revision is current when the server reads the group, but not when it writes.
    let gate = app.dynamo.block_first(DynamoOp::is_write);
    let (overtaken, ()) = tokio::join!(app.patch(&path, rename("slow", 1)), async {
        gate.wait_until_blocked().await;
        app.patch(&path, rename("fast", 1)).await.ok();
        gate.release().await;
    });
    overtaken.error(409, "REVISION_MISMATCH");
    let group = app.get(&path).await.ok();
    assert_eq!(json!([group["metadata"]["name"], group["revision"]]), json!(["fast", 2]));
}

#[tokio::test]
async fn a_retried_update_does_not_conflict_with_itself() {
    let app = TestApp::new().await;
    let path = format!("groups/{}", text(&app.post("groups", northwind()).await.ok()["id"]));
    app.patch(&path, rename("renamed", 0)).await.ok();
    app.patch(&path, json!({"enabled": false})).await.ok();
    let group = app.patch(&path, rename("renamed", 0)).await.ok();
    assert_eq!(json!([group["metadata"]["name"], group["enabled"]]), json!(["renamed", false]));
}

#[tokio::test]
async fn deleting_a_group_removes_its_subtree_in_one_write_and_frees_external_ids() {
    let app = TestApp::new().await;
    let create = async |external_id: &str, parent: Option<&String>| {
        let hierarchy = json!({"parent_group_id": parent});
        app.post("groups", group_body(external_id, json!([{"slug": MODEL}]), hierarchy)).await
    };
    let root = text(&create("root", None).await.ok()["id"]);
    let middle = text(&create("middle", Some(&root)).await.ok()["id"]);
    let leaf = text(&create("leaf", Some(&middle)).await.ok()["id"]);
    create("leaf", None).await.error(400, "EXTERNAL_ID_TAKEN");
    let keys = [app.mint(&root).await, app.mint(&middle).await, app.mint(&leaf).await];

    app.dynamo.take_ops();
    app.delete(&format!("groups/{middle}")).await.ok();
    assert_eq!(app.dynamo.take_op_names(), ["BatchGetItem", "UpdateItem"]);

    for (key, code) in keys.iter().zip(["VALID", "REVOKED", "REVOKED"]) {
        assert_eq!(app.verdict_code(key).await, code);
    }
    assert_eq!(app.list_field("groups", "id", 100).await, [root]);
    assert_eq!(app.get("groups?external_entity_id=leaf").await.ok()["items"], json!([]));
    for path in ["", "/usage", "/api_keys", &format!("/api_keys/{}", prefix(&keys[2]))] {
        app.get(&format!("groups/{leaf}{path}")).await.error(404, "GROUP_NOT_FOUND");
    }
    app.revoke(&keys[2]).await.error(404, "KEY_NOT_FOUND");
    create("below", Some(&leaf)).await.error(404, "GROUP_NOT_FOUND");
    for freed in ["middle", "leaf"] {
        let group = create(freed, None).await.ok();
        assert_eq!(
            app.get(&format!("groups?external_entity_id={freed}")).await.ok()["items"][0],
            group
        );
    }
    assert_eq!(app.verdict_code(&keys[2]).await, "REVOKED");
}

#[tokio::test]
async fn a_model_has_at_most_one_usage_limit_per_type_and_unit() {
    let app = TestApp::new().await;
    let twice = [limit("TOKEN", "MONTH", 1), limit("TOKEN", "DAY", 1), limit("TOKEN", "MONTH", 2)];
    app.try_create_group(json!({}), &twice).await.invalid("only one TOKEN limit per MONTH");
    let as_rate = json!([{"slug": MODEL, "rate_limits": [limit("TOKEN", "MONTH", 1)]}]);
    app.post("groups", group_body("a", as_rate, json!({}))).await.invalid("SECOND or MINUTE");
}
