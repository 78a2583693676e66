//! Tests of adding and listing credits.

use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_and_retried_credits_count_once_and_are_audited_once() {
    let app = TestApp::new().await;
    let (group, _) = app.prepaid_customer("0").await;
    app.take_log();
    let add = |app: TestApp, index: usize| {
        let group = group.clone();
        async move { app.add_credit(&group, &format!("pay_{}", index % 3), "1.5").await.ok() }
    };
    run_concurrently(&app, 24, add).await;
    for (id, fault) in [("lost", Fault::LoseResponse), ("conflict", Fault::Conflict)] {
        app.dynamo.inject_once(fault, DynamoOp::is_write);
        app.add_credit(&group, id, "-0.25").await.ok();
    }
    assert_eq!(fields(&app.balances(&group).await[0], ["credits", "remaining"]), json!(["4", "4"]));

    let log = app.take_log();
    let lines = log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let audited = Vec::from_iter(lines.filter(|line| line["event"] == "audit"));
    assert_eq!(audited.len(), 5);
    let last = fields(&audited[4], ["action", "group_id", "credit_id", "amount", "unit"]);
    assert_eq!(last, json!(["credit.add", group, "conflict", "-0.25", "TOTAL"]));
}

#[tokio::test]
async fn an_id_is_unique_in_its_workspace_for_ever() {
    let app = TestApp::new().await;
    let ((group, _), (other, _)) =
        (app.prepaid_customer("0").await, app.prepaid_customer("0").await);
    let original = app.add_credit(&group, "pay", "5").await.ok();
    let expected = json!({
        "id": "pay", "amount": "5", "unit": "TOTAL", "group_id": group, "note": null,
        "created_at": "2030-01-01T12:00:00Z",
    });
    assert_eq!(original, expected);

    app.set_time(NOON + 400 * 24 * HOUR);
    app.add_credit(&group, "pay", "6").await.error(409, "CREDIT_ID_TAKEN");
    app.add_credit(&other, "pay", "5").await.error(409, "CREDIT_ID_TAKEN");
    let as_day = json!({"id": "pay", "amount": 5, "unit": "DAY", "group_id": group});
    app.post("credits", as_day).await.error(409, "CREDIT_ID_TAKEN");
    app.delete(&format!("groups/{group}")).await.ok();
    assert_eq!(app.add_credit(&group, "pay", "5.0").await.ok(), original);
    assert_eq!(
        app.get(&format!("credits?group_id={group}")).await.ok()["items"],
        json!([original])
    );

    let elsewhere = app.other_workspace().await;
    elsewhere.add_credit(&elsewhere.prepaid_customer("0").await.0, "pay", "6").await.ok();
    elsewhere.add_credit(&other, "new", "6").await.error(403, "FOREIGN_GROUP");
    elsewhere.get(&format!("credits?group_id={other}")).await.error(403, "FOREIGN_GROUP");
}

#[tokio::test]
async fn a_credit_that_no_budget_would_enforce_is_rejected() {
    let app = TestApp::new().await;
    let pool = app.create_cascading_group(&[]).await;
    app.set_budgets(&pool, &[("TOTAL", "0")]).await;
    let member = app.create_child(&pool, &[]).await;
    let key = app.mint(&pool).await;
    let cases = [
        (json!({"group_id": member}), "No TOTAL budget"),
        (json!({"group_id": pool, "unit": "DAY"}), "No DAY budget"),
        (json!({"prefix": prefix(&key)}), "No TOTAL budget"),
        (json!({"prefix": prefix(&key), "note": format!("for {key}")}), "must not contain the key"),
        (json!({"prefix": prefix(&key), "group_id": pool}), "exactly one of"),
        (json!({}), "exactly one of"),
        (json!({"group_id": pool, "units": "MONTH"}), "unknown field"),
    ];
    for (mut body, message) in cases {
        (body["id"], body["amount"]) = (json!("pay"), json!(1));
        app.send_expecting_no_change(app.request("POST", "credits").json(body))
            .await
            .invalid(message);
    }

    // In an independent tree, an inherited budget is counted at the child.
    let (plan, _) = app.prepaid_customer("0").await;
    let customer = app.create_child(&plan, &[]).await;
    app.add_credit(&customer, "pay", "1").await.ok();
    assert_eq!(
        [app.balance(&customer).await[2].take(), app.balance(&plan).await[2].take()],
        ["1", "0"]
    );
}

#[tokio::test]
async fn a_day_credit_on_a_key_lasts_until_midnight() {
    let app = TestApp::new().await;
    let (group, _) = app.prepaid_customer("9").await;
    let body = json!({"budgets": budgets(&[("DAY", "0")])});
    let key = text(&app.post(&format!("groups/{group}/api_keys"), body).await.ok()["api_key"]);
    let credit = json!({"id": "bonus", "amount": "1", "unit": "DAY", "prefix": prefix(&key), "note": "=sorry"});
    let added = app.post("credits", credit.clone()).await.ok();
    assert_eq!(app.start_call(&key, 1, 0).await["code"], "VALID");

    app.set_time(NOON + 12 * HOUR);
    app.post("credits", credit).await.ok();
    assert_eq!(app.start_call(&key, 1, 0).await["code"], "USAGE_EXCEEDED");
    let listed = app.get(&format!("credits?prefix={}", percent_encode(&prefix(&key)))).await.ok();
    assert_eq!(listed["items"], json!([added]));
}

#[tokio::test]
async fn credits_are_listed_oldest_first_in_pages() {
    let app = TestApp::new().await;
    let (group, _) = app.prepaid_customer("0").await;
    let ids = ["e", "a#1", "d", "b", "c"];
    for id in ids {
        app.set_time(app.time() + 1);
        app.add_credit(&group, id, "1").await.ok();
    }
    app.dynamo.inject(|op| (op.name == "Query").then_some(Fault::Partial));
    let (mut pages, mut cursor) = (Vec::new(), json!(""));
    while !cursor.is_null() {
        let path = format!("credits?group_id={group}&limit=2&cursor={}", text(&cursor));
        let mut page = app.get(&path).await.ok();
        pages.push(Vec::from_iter(
            page["items"].as_array().unwrap().iter().map(|item| text(&item["id"])),
        ));
        cursor = page["pagination"]["cursor"].take();
    }
    assert_eq!(pages, Vec::from_iter(ids.chunks(2)));
}
