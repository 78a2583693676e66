//! Tests of cursor pagination in the group and key lists.

use futures_util::{StreamExt, stream};

use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn paging_through_2500_keys_returns_each_unrevoked_key_once() {
    let app = TestApp::new().await;
    let group = app.create_group(&[]).await;
    let is_revoked = |number: usize| number.is_multiple_of(9) || (1000..1120).contains(&number);
    let add_key = async |number| {
        app.register(&group, &key(number)).await.ok();
        if is_revoked(number) {
            app.delete(&format!("groups/{group}/api_keys/{}", prefix(&key(number)))).await.ok();
        }
    };
    stream::iter(0..2500).for_each_concurrent(8, add_key).await;

    let live =
        sorted((0..2500).filter(|number| !is_revoked(*number)).map(|number| prefix(&key(number))));
    let path = format!("groups/{group}/api_keys");
    for limit in [1000, 97] {
        assert_eq!(app.list_field(&path, "prefix", limit).await, live);
    }
    assert_eq!(app.get(&path).await.ok()["items"].as_array().unwrap().len(), 100);
}

#[tokio::test]
async fn rejects_foreign_or_corrupt_cursors_and_invalid_page_sizes() {
    let app = TestApp::new().await;
    let other = app.other_workspace().await;
    let (group, sibling, foreign) =
        (app.create_group(&[]).await, app.create_group(&[]).await, other.create_group(&[]).await);
    app.mint(&group).await;
    app.mint(&group).await;
    let keys = |group: &str| format!("groups/{group}/api_keys");
    for (path, foreign_path) in
        [("groups".to_owned(), "groups".to_owned()), (keys(&group), keys(&foreign))]
    {
        let cursor = text(&app.get(&format!("{path}?limit=1")).await.ok()["pagination"]["cursor"]);
        assert!(cursor.chars().all(|ch| ch.is_ascii_alphanumeric() || "-_".contains(ch)));
        let last = app.get(&format!("{path}?limit=1&cursor={cursor}")).await.ok();
        assert_eq!(last["pagination"], json!({"has_more": false, "cursor": null}));

        let changed =
            format!("{}{}", if cursor.starts_with('M') { "N" } else { "M" }, &cursor[1..]);
        for corrupt in ["x", "%21", &cursor[..cursor.len() - 4], &changed] {
            app.get(&format!("{path}?cursor={corrupt}")).await.error(400, "INVALID_CURSOR");
        }
        other.get(&format!("{foreign_path}?cursor={cursor}")).await.error(400, "INVALID_CURSOR");
        app.get(&format!("{}?cursor={cursor}", keys(&sibling))).await.error(400, "INVALID_CURSOR");
        for limit in ["0", "1001", "-1", "ten"] {
            app.get(&format!("{path}?limit={limit}"))
                .await
                .invalid("limit must be an integer from 1 to 1000");
        }
    }
}

#[tokio::test]
async fn a_page_of_groups_costs_one_query_regardless_of_size() {
    let app = TestApp::new().await;
    let mut groups = vec![app.create_group(&[limit("TOKEN", "DAY", 9)]).await];
    for number in 1..60 {
        groups.push(app.create_child(&groups[(number - 1) / 3], &[]).await);
    }
    app.dynamo.take_ops();
    assert_eq!(app.list_field("groups", "id", 100).await, sorted(&groups));
    assert_eq!(app.dynamo.take_op_names(), ["BatchGetItem", "Query"]);
    assert_eq!(app.list_field("groups", "id", 7).await, sorted(&groups));
    assert!(app.dynamo.take_ops().len() <= 9 * 3);
}

#[tokio::test]
async fn partial_query_results_and_deleted_groups_cause_no_gaps() {
    let app = TestApp::new().await;
    let mut roots = Vec::new();
    for _ in 0..30 {
        roots.push(app.create_group(&[]).await);
        app.create_child(roots.last().unwrap(), &[]).await;
    }
    let roots = sorted(roots);
    for root in &roots[1..29] {
        app.delete(&format!("groups/{root}")).await.ok();
    }
    let keys = [app.mint(&roots[0]).await, app.mint(&roots[0]).await, app.mint(&roots[0]).await];
    let live = app.list_field("groups", "id", 100).await;
    assert_eq!(live.len(), 4);

    app.dynamo.inject(|_| Some(Fault::Partial));
    assert_eq!(app.list_field("groups", "id", 100).await, live);
    assert_eq!(app.pages("groups", 100).await.len(), 2);
    let listed = app.list_field(&format!("groups/{}/api_keys", roots[0]), "prefix", 2).await;
    assert_eq!(listed, sorted(keys.map(|key| prefix(&key))));
}

#[tokio::test]
async fn a_page_of_large_groups_fits_lambdas_response_limit() {
    let app = TestApp::new().await;
    let models: Value =
        (0..200).map(|number| json!({"slug": format!("{number}{}", "🔑".repeat(250))})).collect();
    for number in 0..7 {
        app.post("groups", group_body(&number.to_string(), models.clone(), json!({}))).await.ok();
    }
    let pages = app.pages("groups", 1000).await;
    assert_eq!(pages.iter().map(Vec::len).collect::<Vec<_>>(), [4, 3]);
}
