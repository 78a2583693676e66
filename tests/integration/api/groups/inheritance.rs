//! Tests of `inherit_models`, which gives a group its parent's models.

use crate::support::*;

async fn create_inheriting_group(
    app: &TestApp,
    parent: &str,
    external_id: &str,
    models: Value,
) -> String {
    let mut group = group_body(external_id, models, json!({"parent_group_id": parent}));
    group["inherit_models"] = json!(true);
    text(&app.post("groups", group).await.ok()["id"])
}

async fn update_group(app: &TestApp, group: &str, change: Value) -> Value {
    app.patch(&format!("groups/{group}"), change).await.ok()
}

#[tokio::test]
async fn an_inheriting_group_tracks_its_parents_models_and_limits() {
    let app = TestApp::new().await;
    let daily = [limit("REQUEST", "DAY", 2)];
    let root = app.create_group(&[]).await;
    let middle = create_inheriting_group(&app, &root, "middle", json!([{"slug": "own"}])).await;
    let leaf = create_inheriting_group(&app, &middle, "leaf", json!([])).await;
    let key = app.mint(&leaf).await;
    update_group(&app, &root, json!({"models": [model(MODEL, &daily), {"slug": "new"}]})).await;
    let expected = json!([
        model("own", &[]),
        model(MODEL, &[with_source_group(&daily[0], &root)]),
        model("new", &[])
    ]);
    assert_eq!(app.verify(json!({"key": key})).await.ok()["effective_models"], expected);
    assert_eq!((app.count_admitted(&key, 3).await, app.current_usage(&leaf).await), (2, 2));

    assert_eq!(
        update_group(&app, &middle, json!({"inherit_models": false})).await["inherit_models"],
        false
    );
    let fetched = app.get(&format!("groups/{leaf}")).await.ok();
    assert_eq!(fetched["effective_models"], json!([model("own", &[])]));
    assert_eq!(app.verify_call(&key, 0).await["code"], "MODEL_NOT_ALLOWED");
}

#[tokio::test]
async fn a_removed_model_stays_allowed_while_the_parent_has_it() {
    let app = TestApp::new().await;
    let root = app.create_group(&[]).await;
    let middle = create_inheriting_group(
        &app,
        &root,
        "middle",
        json!([model(MODEL, &[limit("REQUEST", "DAY", 0)])]),
    )
    .await;
    let keys = [app.mint(&middle).await, app.mint(&app.create_child(&middle, &[]).await).await];
    let steps = [(&middle, "VALID"), (&root, "MODEL_NOT_ALLOWED")];
    for (group, code) in steps {
        update_group(&app, group, json!({"models": []})).await;
        for key in &keys {
            assert_eq!(app.verify_call(key, 0).await["code"], code);
        }
    }
}

#[tokio::test]
async fn a_root_cannot_inherit_and_models_are_required_unless_inherited() {
    let app = TestApp::new().await;
    let root = app.create_group(&[]).await;
    let mut orphan = group_body("a", json!([]), json!({}));
    orphan["inherit_models"] = json!(true);
    app.post("groups", orphan).await.invalid("needs a parent");
    app.patch(&format!("groups/{root}"), json!({"inherit_models": true}))
        .await
        .invalid("needs a parent");
    let empty = group_body("a", json!([]), json!({"parent_group_id": root}));
    app.post("groups", empty).await.invalid("1 to 200");
}
