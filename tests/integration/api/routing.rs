//! Tests of requests that match no route.

use crate::support::*;

#[tokio::test]
async fn unknown_routes_and_methods_return_json_errors() {
    let world = World::new().await;
    for path in ["/", "/v1", "nothing", "groups/", "groups/a/b"] {
        assert_eq!(world.get(path).await.error(404, "ROUTE_NOT_FOUND")["request_id"], "req-1");
    }
    let reply = world.get("verify").await;
    assert_eq!(reply.headers["allow"], "POST");
    reply.error(405, "METHOD_NOT_ALLOWED");
    world.get("groups/a/api_keys/register").await.error(405, "METHOD_NOT_ALLOWED");
}
