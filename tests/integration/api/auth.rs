//! Tests of authentication, credential scopes and isolation between workspaces.

use crate::support::*;

#[tokio::test]
async fn rejects_missing_invalid_underscoped_and_foreign_credentials_on_every_route() {
    let world = World::new().await;
    let other = world.neighbour_with(Some(world.signer.verifying_key().as_bytes())).await;
    let customer_key = world.mint(&world.group(&[]).await).await;
    let wrong_secret = format!("{}x", world.management);
    let wrong_workspace = world.management.replace(&world.workspace, &other.workspace);

    for Route { template, scope, request } in every_route(&world).await {
        let send =
            async |credential: &str| world.send_harmless(request.clone().by(credential)).await;
        world
            .send_harmless(request.clone().without("authorization"))
            .await
            .error(401, "UNAUTHENTICATED");
        for unknown in ["", "junk", &customer_key, &wrong_secret, &wrong_workspace] {
            send(unknown).await.error(401, "UNAUTHENTICATED");
        }
        for (granted_scope, credential) in [("view", &world.view), ("verify", &world.gateway)] {
            if granted_scope == scope {
                world.send(request.clone().by(credential)).await.ok();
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
            (_, "usage" | "api_keys" | "api_keys/revoke") => {
                drop(foreign.error(404, "KEY_NOT_FOUND"))
            }
            _ => drop(foreign.error(403, "FOREIGN_GROUP")),
        }
        world.send(request).await.ok();
    }
}

#[tokio::test]
async fn api_key_and_bearer_schemes_are_case_insensitive() {
    let world = World::new().await;
    for (scheme, status) in
        [("Api-Key", 200), ("api-KEY", 200), ("bearer", 200), ("Basic", 401), ("", 401)]
    {
        let header = format!("{scheme} {}", world.view);
        let reply =
            world.send(Request::new("GET", "groups").header("Authorization", &header)).await;
        assert_eq!(reply.status, status, "{scheme}");
    }
}

#[tokio::test]
async fn a_deleted_group_is_not_found_by_other_workspaces_either() {
    let world = World::new().await;
    let root = world.group(&[]).await;
    let child = world.child(&root, &[]).await;
    let other = world.neighbour().await;
    other.get(&format!("groups/{child}")).await.error(403, "FOREIGN_GROUP");
    other.get(&format!("groups/{root}aaaaaaaaaaaa")).await.error(404, "GROUP_NOT_FOUND");
    world.delete(&format!("groups/{root}")).await.ok();
    other.get(&format!("groups/{child}")).await.error(404, "GROUP_NOT_FOUND");
}
