//! `GET /healthz`.

use crate::api::context::RequestContext;
use crate::api::error::ApiResult;
use crate::wire::json::{DONE, Done};

/// Check that the service can read its table
#[utoipa::path(
    get,
    path = "/healthz",
    tag = "service",
    responses((status = 200, description = "Healthy", body = Done)),
)]
pub async fn health(context: RequestContext) -> ApiResult<Done> {
    context.store().ping().await?;
    Ok(DONE)
}
