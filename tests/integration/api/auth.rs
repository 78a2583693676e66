//! Tests of authentication, credential scopes and isolation between workspaces.

use crate::support::*;

#[tokio::test]
async fn rejects_missing_invalid_underscoped_and_foreign_credentials_on_every_route() {
    let app = TestApp::new().await;
    let other = app.other_workspace_with_key(Some(app.signer.verifying_key().as_bytes())).await;
    let customer_key = app.mint(&app.create_group(&[]).await).await;
    let wrong_secret = format!("{}x", app.management);
    let wrong_workspace = app.management.replace(&app.workspace, &other.workspace);

    for Route { template, scope, request } in every_route(&app).await {
        let send = async |credential: &str| {
            app.send_expecting_no_change(request.clone().with_credential(credential)).await
        };
        app.send_expecting_no_change(request.clone().without_header("authorization"))
            .await
            .error(401, "UNAUTHENTICATED");
        for unknown in ["", "junk", &customer_key, &wrong_secret, &wrong_workspace] {
            send(unknown).await.error(401, "UNAUTHENTICATED");
        }
        for (granted_scope, credential) in [("view", &app.view), ("verify", &app.gateway)] {
            if granted_scope == scope {
                app.send(request.clone().with_credential(credential)).await.ok();
            } else {
                send(credential).await.error(403, "SCOPE_TOO_NARROW");
            }
        }
        let foreign = send(&other.management).await;
        match (request.method.as_str(), template) {
            ("GET", "groups" | "events" | "usage/daily") => {
                assert_eq!(foreign.ok()["items"], json!([]))
            }
            ("POST", "groups") => drop(foreign.error(404, "GROUP_NOT_FOUND")),
            (_, "verify") => assert_eq!(foreign.ok(), json!({"valid": false, "code": "NOT_FOUND"})),
            (_, "usage" | "api_keys" | "api_keys/revoke" | "api_keys/status") => {
                drop(foreign.error(404, "KEY_NOT_FOUND"))
            }
            _ => drop(foreign.error(403, "FOREIGN_GROUP")),
        }
        app.send(request).await.ok();
    }
}

#[tokio::test]
async fn api_key_and_bearer_schemes_are_case_insensitive() {
    let app = TestApp::new().await;
    for (scheme, status) in
        [("Api-Key", 200), ("api-KEY", 200), ("bearer", 200), ("Basic", 401), ("", 401)]
    {
        let header = format!("{scheme} {}", app.view);
        let response =
            app.send(ApiRequest::new("GET", "groups").header("Authorization", &header)).await;
        assert_eq!(response.status, status, "{scheme}");
    }
}

#[tokio::test]
async fn a_deleted_group_is_not_found_by_other_workspaces_either() {
    let app = TestApp::new().await;
    let root = app.create_group(&[]).await;
    let child = app.create_child(&root, &[]).await;
    let other = app.other_workspace().await;
    other.get(&format!("groups/{child}")).await.error(403, "FOREIGN_GROUP");
    other.get(&format!("groups/{root}aaaaaaaaaaaa")).await.error(404, "GROUP_NOT_FOUND");
    app.delete(&format!("groups/{root}")).await.ok();
    other.get(&format!("groups/{child}")).await.error(404, "GROUP_NOT_FOUND");
}
