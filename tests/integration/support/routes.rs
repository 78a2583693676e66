//! A valid request for every route that needs a credential.

use serde_json::json;

use super::{ApiRequest, DynamoOp, MODEL, TestApp, digest, group_body, key, limit, model, prefix};

pub struct Route {
    pub template: &'static str,
    /// The narrowest scope that may call it.
    pub scope: &'static str,
    pub request: ApiRequest,
}

/// Each request uses the management credential, and succeeds if sent once and in this order.
pub async fn every_route(app: &TestApp) -> Vec<Route> {
    let limits = |threshold| [limit("TOKEN", "DAY", threshold)];
    let root = app.create_cascading_group(&limits(1000)).await;
    let group = app.create_child(&root, &limits(100)).await;
    app.set_budgets(&group, &[("TOTAL", "5")]).await;
    let [used, first, second] =
        [app.mint(&group).await, app.mint(&group).await, app.mint(&group).await];
    let child =
        group_body("new", json!([model(MODEL, &limits(5))]), json!({"parent_group_id": group}));

    let one_key = "groups/{group_id}/api_keys/{prefix}";
    let routes = [
        ("POST", "groups", "management", child),
        ("GET", "groups", "view", json!({})),
        ("GET", "groups/{group_id}", "view", json!({})),
        (
            "PATCH",
            "groups/{group_id}",
            "management",
            json!({"models": [model(MODEL, &limits(50))]}),
        ),
        ("GET", "groups/{group_id}/usage", "view", json!({})),
        ("GET", "groups/{group_id}/budgets", "view", json!({})),
        ("POST", "credits", "management", json!({"id": "pay", "amount": 1, "group_id": group})),
        ("GET", "credits", "view", json!({})),
        ("GET", "api_keys/status", "view", json!({})),
        ("POST", "api_keys/status", "verify", json!({"key": used})),
        ("POST", "groups/{group_id}/api_keys", "management", json!({})),
        ("GET", "groups/{group_id}/api_keys", "view", json!({})),
        ("POST", "groups/{group_id}/api_keys/register", "management", json!({"key": key(1)})),
        (
            "POST",
            "groups/{group_id}/api_keys/adopt",
            "management",
            json!({"digest": digest("sha256", &key(2))}),
        ),
        ("GET", one_key, "view", json!({})),
        ("PATCH", one_key, "management", json!({"name": "renamed"})),
        ("DELETE", one_key, "management", json!({})),
        ("GET", "api_keys", "view", json!({})),
        ("PATCH", "api_keys", "management", json!({"group_id": root, "enabled": false})),
        ("POST", "api_keys/revoke", "management", json!({"prefix": prefix(&second)})),
        ("POST", "verify", "verify", json!({"key": used, "model": MODEL, "input_tokens": 1})),
        (
            "POST",
            "usage",
            "verify",
            json!({"key": used, "model": MODEL, "tokens": 1, "request_id": "r"}),
        ),
        ("GET", "events", "view", json!({})),
        ("GET", "usage/daily", "view", json!({})),
        ("DELETE", "groups/{group_id}", "management", json!({})),
    ];
    let route = |(method, template, scope, body): (_, &'static str, _, _)| {
        let path = template.replace("{group_id}", &group).replace("{prefix}", &prefix(&first));
        let path = match template {
            "credits" => format!("{path}?group_id={group}"),
            "api_keys" | "api_keys/status" => format!("{path}?prefix={}", prefix(&second)),
            "events" => format!("{path}?start_time=2030-01-01T00:00:00Z"),
            "usage/daily" => format!("{path}?start_date=2030-01-01&end_date=2030-01-02"),
            _ => path,
        };
        Route {
            template,
            scope,
            request: app.request(method, &path).json(body).signed(&app.signer),
        }
    };
    routes.map(route).into()
}

/// Calls every route, and returns each DynamoDB operation with the template of the route that sent
/// it. A few extra requests, whose template is empty, reach code that the usual ones do not.
pub async fn dynamo_ops_of_every_route() -> Vec<(&'static str, DynamoOp)> {
    let app = TestApp::new().await;
    let routes = every_route(&app).await;
    let other = app.other_workspace().await;
    let get_foreign_group = routes[2].request.clone().with_credential(&other.management);
    let deleted = app.create_group(&[]).await;
    let key_of_deleted_group = json!({"key": app.mint(&deleted).await});
    app.delete(&format!("groups/{deleted}")).await.ok();
    let extra_cases = [
        ("", ApiRequest::new("GET", "/healthz"), 200),
        ("", app.request("GET", "groups?external_entity_id=x"), 200),
        ("", app.request("POST", "verify").json(key_of_deleted_group), 200),
        ("", get_foreign_group, 403),
    ];
    let route_cases = routes.into_iter().map(|route| (route.template, route.request, 200));

    app.dynamo.take_ops();
    let mut ops = Vec::new();
    for (template, request, status) in extra_cases.into_iter().chain(route_cases) {
        let label = format!("{} {}", request.method, request.target);
        let response = app.send(request).await;
        assert_eq!(response.status, status, "{label}: {}", response.body);
        ops.extend(app.dynamo.take_ops().into_iter().map(|op| (template, op)));
    }
    ops
}
