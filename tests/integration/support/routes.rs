//! A valid request for every route that needs a credential.

use serde_json::json;

use super::{MODEL, Op, Request, World, digest, key, limit, model, new_group, prefix};

pub struct Route {
    pub template: &'static str,
    /// The narrowest scope that may call it.
    pub scope: &'static str,
    pub request: Request,
}

/// Each request uses the management credential, and succeeds if sent once and in this order.
pub async fn every_route(world: &World) -> Vec<Route> {
    let limits = |threshold| [limit("TOKEN", "DAY", threshold)];
    let root = world.cascading(&limits(1000)).await;
    let group = world.child(&root, &limits(100)).await;
    let [used, first, second] =
        [world.mint(&group).await, world.mint(&group).await, world.mint(&group).await];
    let child =
        new_group("new", json!([model(MODEL, &limits(5))]), json!({"parent_group_id": group}));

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
        ("POST", "verify", "verify", json!({"key": used, "model": MODEL})),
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
            "api_keys" => format!("{path}?prefix={}", prefix(&second)),
            "events" => format!("{path}?start_time=2030-01-01T00:00:00Z"),
            "usage/daily" => format!("{path}?start_date=2030-01-01&end_date=2030-01-02"),
            _ => path,
        };
        Route {
            template,
            scope,
            request: world.request(method, &path).json(body).signed(&world.signer),
        }
    };
    routes.map(route).into()
}

/// Calls every route, and returns each DynamoDB operation with the template of the route that sent
/// it. A few extra requests, whose template is empty, reach code that the usual ones do not.
pub async fn dynamo_ops_of_every_route() -> Vec<(&'static str, Op)> {
    let world = World::new().await;
    let routes = every_route(&world).await;
    let other = world.neighbour().await;
    let get_foreign_group = routes[2].request.clone().by(&other.management);
    let deleted = world.group(&[]).await;
    let key_of_deleted_group = json!({"key": world.mint(&deleted).await});
    world.delete(&format!("groups/{deleted}")).await.ok();
    let extra_cases = [
        ("", Request::new("GET", "/healthz"), 200),
        ("", world.request("GET", "groups?external_entity_id=x"), 200),
        ("", world.request("POST", "verify").json(key_of_deleted_group), 200),
        ("", get_foreign_group, 403),
    ];
    let route_cases = routes.into_iter().map(|route| (route.template, route.request, 200));

    world.tap.take();
    let mut ops = Vec::new();
    for (template, request, status) in extra_cases.into_iter().chain(route_cases) {
        let label = format!("{} {}", request.method, request.target);
        let response = world.send(request).await;
        assert_eq!(response.status, status, "{label}: {}", response.body);
        ops.extend(world.tap.take().into_iter().map(|op| (template, op)));
    }
    ops
}
