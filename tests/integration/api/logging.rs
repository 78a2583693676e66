//! Tests of the request log, its embedded metrics and the audit log.

use crate::support::*;

fn log_lines(app: &TestApp, event: &str) -> Vec<Value> {
    let log = app.take_log();
    let lines = log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    lines.filter(|line| line["event"] == event).collect()
}

#[tokio::test]
async fn each_request_logs_one_line_with_its_metrics() {
    let app = TestApp::new().await;
    let group = app.create_group(&[]).await;
    app.take_log();
    let unsigned = app.registration(&group, "{}").without_header("x-baseten-signature");
    assert_eq!(app.send(unsigned).await.headers["x-request-id"], "req-1");
    app.verdict_code("unknown").await;
    app.get("/elsewhere").await;
    app.dynamo.inject(|_| Some(Fault::Throttle));
    app.get("groups").await;

    let lines = log_lines(&app, "request");
    let fields =
        ["method", "route", "status", "code", "workspace", "server_errors", "signature_failures"];
    let actual: Vec<Value> =
        lines.iter().map(|line| fields.iter().map(|field| line[field].clone()).collect()).collect();
    let register = "/v1/gateway/groups/{group_id}/api_keys/register";
    let expected = [
        json!(["POST", register, 400, "INVALID_SIGNATURE", app.workspace, 0, 1]),
        json!(["POST", "/v1/gateway/verify", 200, "NOT_FOUND", app.workspace, 0, 0]),
        json!(["GET", null, 404, "ROUTE_NOT_FOUND", null, 0, 0]),
        json!(["GET", "/v1/gateway/groups", 503, "STORAGE_UNAVAILABLE", null, 1, 0]),
    ];
    assert_eq!(actual, expected);
    assert!(text(&lines[3]["cause"]).contains("throttled"));
    for line in lines {
        assert_eq!((&line["request_id"], &line["table"]), (&json!("req-1"), &json!(TABLE)));
        assert!(line["_aws"]["Timestamp"].is_u64());
        let directive = &line["_aws"]["CloudWatchMetrics"][0];
        assert_eq!(
            (&directive["Namespace"], &directive["Dimensions"]),
            (&json!("Keyward"), &json!([["table"]]))
        );
        let metrics = directive["Metrics"].as_array().unwrap();
        assert_eq!(
            metrics.iter().filter(|metric| line[text(&metric["Name"])].is_number()).count(),
            3
        );
    }
}

#[tokio::test]
async fn every_change_and_nothing_else_is_audited() {
    let app = TestApp::new().await;
    let routes = every_route(&app).await;
    app.take_log();
    for Route { request, .. } in routes {
        app.send(request.clone().without_header("authorization")).await;
        app.send(request).await.ok();
    }
    let lines = log_lines(&app, "audit");
    let actions: Vec<String> = lines.iter().map(|line| text(&line["action"])).collect();
    let expected = "group.create group.update credit.add key.mint key.register key.adopt key.update key.revoke key.update key.revoke group.delete";
    assert_eq!(actions.join(" "), expected);
    assert_eq!(lines[4]["prefix"], prefix(&key(1)));
    assert_eq!(
        (&lines[8]["from_group_id"], &lines[8]["enabled"]),
        (&lines[1]["group_id"], &json!(false))
    );
    for line in &lines {
        assert_eq!(line["credential"], app.management.split('_').nth(2).unwrap());
        assert_eq!(line["workspace"], app.workspace);
        assert!(text(&line["group_id"]).starts_with(&text(&lines[8]["group_id"])));
        assert_eq!(line["prefix"].is_string(), text(&line["action"]).starts_with("key."));
    }
}

#[tokio::test]
async fn control_characters_in_a_prefix_are_escaped() {
    let app = TestApp::new().await;
    let group = app.create_group(&[]).await;
    let key = format!("\"}}\n\u{1b}[2J\u{9b}\u{202e}\u{2028}{}", key(1));
    app.take_log();
    app.register(&group, &key).await.ok();
    let log = app.take_log();
    assert!(
        log.lines().count() == 2 && log.chars().all(|ch| ch == '\n' || (' '..='~').contains(&ch)),
        "{log}"
    );
    assert_eq!(
        serde_json::from_str::<Value>(log.lines().next().unwrap()).unwrap()["prefix"],
        prefix(&key)
    );
}

#[tokio::test]
async fn an_updates_audit_line_names_the_fields_that_changed_and_not_their_values() {
    let app = TestApp::new().await;
    let (group, other) = (app.create_group(&[]).await, app.create_group(&[]).await);
    let key_path = format!("api_keys?prefix={}", prefix(&app.mint(&group).await));
    let group_path = format!("groups/{group}");
    let name = "someone@example.com";
    let cases = [
        (
            &group_path,
            json!({"metadata": {"name": name}, "models": [model(MODEL, &[])], "plan_group_id": other}),
            json!(["metadata.name", "plan_group_id"]),
        ),
        (&group_path, json!({"enabled": true}), json!([])),
        (&key_path, json!({"name": name, "enabled": true, "budgets": []}), json!(["name"])),
        (&key_path, json!({"group_id": other, "enabled": false}), json!(["enabled", "group_id"])),
    ];
    for (path, change, expected) in cases {
        app.take_log();
        app.dynamo.inject_once(Fault::LoseResponse, DynamoOp::is_write);
        app.patch(path, change).await.ok();
        let [line] = &log_lines(&app, "audit")[..] else { panic!() };
        assert_eq!(line["changed"], expected);
        assert!(!line.to_string().contains(name));
    }
}
