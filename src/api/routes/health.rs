//! `GET /healthz`.

use crate::api::context::Call;
use crate::api::error::Reply;
use crate::wire::json::{DONE, Done};

/// Check that the service can read its table
#[utoipa::path(
    get,
    path = "/healthz",
    tag = "service",
    responses((status = 200, description = "Healthy", body = Done)),
)]
pub async fn health(call: Call) -> Reply<Done> {
    call.store().ping().await?;
    Ok(DONE)
}
