//! The router. Each resource has a module.

mod credits;
mod forward_auth;
mod groups;
mod health;
mod keys;
mod ledger;
mod openapi;
mod usage;
mod verify;

use std::sync::Arc;

use axum::Router;
use axum::routing::{any, get, post};

use crate::api::app::App;
use crate::api::error::ApiError;
use crate::api::middleware::{self, AUTH_PATH};

pub fn router(app: App) -> Router {
    let one_key = get(keys::get).patch(keys::update::update).delete(keys::revoke);
    Router::new()
        .route("/v1/gateway/groups", post(groups::create::create).get(groups::list::list))
        .route(
            "/v1/gateway/groups/{group_id}",
            get(groups::get).patch(groups::update::update).delete(groups::delete),
        )
        .route("/v1/gateway/groups/{group_id}/usage", get(groups::usage::show))
        .route("/v1/gateway/groups/{group_id}/budgets", get(groups::budgets))
        .route("/v1/gateway/groups/{group_id}/api_keys", post(keys::mint).get(keys::list))
        .route("/v1/gateway/groups/{group_id}/api_keys/register", post(keys::register::register))
        .route("/v1/gateway/groups/{group_id}/api_keys/adopt", post(keys::adopt::adopt))
        // A prefix may contain an unescaped slash, so it is a wildcard.
        .route("/v1/gateway/groups/{group_id}/api_keys/{*prefix}", one_key.clone())
        .route("/v1/gateway/groups/{group_id}/api_keys/", one_key)
        .route(
            "/v1/gateway/api_keys",
            get(keys::get_by_prefix).patch(keys::update::update_by_prefix),
        )
        .route("/v1/gateway/api_keys/revoke", post(keys::revoke_by_prefix))
        .route(
            "/v1/gateway/api_keys/status",
            get(keys::status::by_prefix).post(keys::status::by_key),
        )
        .route("/v1/gateway/credits", post(credits::add).get(credits::list))
        .route("/v1/gateway/verify", post(verify::verify))
        .route(AUTH_PATH, any(forward_auth::forward_auth))
        .route("/v1/gateway/auth/", any(forward_auth::forward_auth))
        .route("/v1/gateway/auth/{*path}", any(forward_auth::forward_auth))
        .route("/v1/gateway/usage", post(usage::report))
        .route("/v1/gateway/usage/daily", get(ledger::totals))
        .route("/v1/gateway/events", get(ledger::events))
        .route("/v1/spec", get(openapi::spec))
        .route("/healthz", get(health::health))
        .fallback(async || ApiError::RouteNotFound)
        .method_not_allowed_fallback(async || ApiError::MethodNotAllowed)
        .layer(axum::middleware::from_fn_with_state(Arc::new(app), middleware::serve))
}
