//! Tests of a key's status: its limits and budgets, and how much of each is used.

use crate::support::*;

#[tokio::test]
async fn both_routes_show_every_limit_and_budget_and_spend_nothing() {
    let app = TestApp::new().await;
    let root = app.create_cascading_group(&[limit("TOKEN", "DAY", 1000)]).await;
    app.set_budgets(&root, &[("MONTH", "10")]).await;
    let child = app.create_child(&root, &[]).await;
    let body = json!({"rate_limits": [limit("REQUEST", "MINUTE", 5)], "budgets": budgets(&[("TOTAL", "2")])});
    let key = text(&app.post(&format!("groups/{child}/api_keys"), body).await.ok()["api_key"]);
    app.finish_call(&app.verify_call(&key, 10).await, 100, 0).await.ok();
    app.verify_call(&key, 10).await;

    let path = format!("api_keys/status?prefix={}", percent_encode(&prefix(&key)));
    let status = app.send_expecting_no_change(app.request("GET", &path)).await.ok();
    assert_eq!(fields(&status, ["state", "group_id", "models"]), json!(["VALID", child, [MODEL]]));
    assert_eq!(status["prices"], json!([with_source_group(&prices()[0], &root)]));
    let limits = json!([
        {"slug": null, "type": "REQUEST", "unit": "MINUTE", "threshold": 5, "source_group": child,
         "source_key": prefix(&key), "used": 2, "remaining": 3, "reset_at": "2030-01-01T12:01:00Z", "pooled": false},
        {"slug": MODEL, "type": "TOKEN", "unit": "DAY", "threshold": 1000, "source_group": root,
         "used": 110, "remaining": 890, "reset_at": "2030-01-02T00:00:00Z", "pooled": true},
    ]);
    let budgets = json!([
        {"unit": "TOTAL", "amount": "2", "source_group": child, "source_key": prefix(&key), "credits": "0",
         "spent": "0.1", "held": "0.02", "remaining": "1.9", "reset_at": null, "pooled": false},
        {"unit": "MONTH", "amount": "10", "source_group": root, "credits": "0", "spent": "0.1",
         "held": "0.02", "remaining": "9.9", "reset_at": "2030-02-01T00:00:00Z", "pooled": true},
    ]);
    assert_eq!(fields(&status, ["limits", "budgets"]), json!([limits, budgets]));

    let by_key = |key: &str| {
        ApiRequest::new("POST", "api_keys/status")
            .with_credential(&app.gateway)
            .json(json!({"key": key}))
    };
    assert_eq!(app.send_expecting_no_change(by_key(&key)).await.ok(), status);
    app.send(by_key(&format!("{key}x"))).await.error(404, "KEY_NOT_FOUND");
    app.revoke(&key).await.ok();
    assert_eq!(app.get(&path).await.ok()["state"], "REVOKED");
}
