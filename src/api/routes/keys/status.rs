//! A key's state, and how much of each of its limits and budgets is used.

use secrecy::SecretString;

use super::lookup;
use crate::api::context::RequestContext;
use crate::api::error::{ApiError, ApiResult};
use crate::domain::json::Object;
use crate::domain::workspace::Scope;
use crate::service::{self, KeyMatch};
use crate::wire::json::Json;
use crate::wire::status::{KeyStatus, StatusRequest};

/// Get a key's state, limits and budgets by its prefix
#[utoipa::path(
    get,
    path = "/v1/gateway/api_keys/status",
    operation_id = "get_key_status",
    tag = "keys",
    params(("prefix" = String, Query, min_length = 16, max_length = 16)),
    responses((status = 200, description = "The status", body = KeyStatus)),
)]
pub async fn by_prefix(context: RequestContext) -> ApiResult<KeyStatus> {
    let prefix = lookup::query_prefix(&context);
    let (_, snapshot) = context.authenticate(Scope::View, |read| read.key(prefix.as_ref())).await?;
    let records = Vec::from_iter(snapshot.key(Some(&prefix?))?);
    status(&context, KeyMatch { records, snapshot }).await
}

/// Get a key's state, limits and budgets by the key itself
///
/// Nothing is charged.
#[utoipa::path(
    post,
    path = "/v1/gateway/api_keys/status",
    operation_id = "get_key_status_by_key",
    tag = "gateway",
    request_body = StatusRequest,
    responses((status = 200, description = "The status", body = KeyStatus)),
)]
pub async fn by_key(context: RequestContext) -> ApiResult<KeyStatus> {
    let key = Object::parse(&context.body).and_then(|mut body| body.field("key").string());
    let key = key.map(SecretString::from);
    let key_match = context
        .authenticate_gateway(key.as_ref().ok(), |lookup, reads| lookup.reads(reads, None))
        .await?;
    key?;
    status(&context, key_match).await
}

async fn status(
    context: &RequestContext,
    KeyMatch { records, mut snapshot }: KeyMatch,
) -> ApiResult<KeyStatus> {
    let matches = context.store().resolve(&mut snapshot, records, None).await?;
    let status = service::key_status(context.store(), snapshot, &matches, context.now()).await?;
    status.map(Json).ok_or(ApiError::KeyNotFound)
}
