//! Registers a key that a customer already has.

use super::create::authorize_signed;
use crate::api::context::RequestContext;
use crate::api::error::{ApiError, ApiResult};
use crate::domain::json::Object;
use crate::domain::key::{ApiKey, Fingerprint};
use crate::store::CreateOutcome;
use crate::wire::json::{DONE, Done};
use crate::wire::key_request::{NewKey, Registration};

/// Register an existing key
#[utoipa::path(
    post,
    path = "/v1/gateway/groups/{group_id}/api_keys/register",
    operation_id = "register_key",
    tag = "keys",
    params(("X-Baseten-Signature" = String, Header,
        description = "The Ed25519 signature of the body's exact bytes, in standard base64")),
    request_body = Registration,
    responses((status = 200, description = "Registered", body = Done)),
)]
pub async fn register(context: RequestContext) -> ApiResult<Done> {
    let (caller, group) = authorize_signed(&context).await?;

    let mut body = Object::parse(&context.body)?;
    let Registration { key, details } = Registration {
        key: body.field("key").string()?.into(),
        details: NewKey::parse(&mut body, context.now())?,
    };
    let key = Fingerprint::of_key(&ApiKey::validate(key, details.name.as_deref())?);

    match details.create(&context, &caller, &group, key, "key.register").await? {
        CreateOutcome::Created => Ok(DONE),
        CreateOutcome::AlreadyExists => Err(ApiError::PrefixTaken),
    }
}
