//! Tests of requests that match no route.

use crate::support::*;

#[tokio::test]
async fn unknown_routes_and_methods_return_json_errors() {
    let app = TestApp::new().await;
    for path in ["/", "/v1", "nothing", "groups/", "groups/a/b"] {
        assert_eq!(app.get(path).await.error(404, "ROUTE_NOT_FOUND")["request_id"], "req-1");
    }
    let response = app.get("verify").await;
    assert_eq!(response.headers["allow"], "POST");
    response.error(405, "METHOD_NOT_ALLOWED");
    app.get("groups/a/api_keys/register").await.error(405, "METHOD_NOT_ALLOWED");
}
