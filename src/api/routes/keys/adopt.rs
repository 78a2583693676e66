//! Adopts a key by its digest, for keys that cannot be registered.

use super::create::authorize_signed;
use crate::api::context::RequestContext;
use crate::api::error::{ApiError, ApiResult};
use crate::domain::json::Object;
use crate::domain::key::{Digest, Fingerprint, InvalidKey, Scheme, adopted_key_appears_in};
use crate::store::CreateOutcome;
use crate::wire::json::Json;
use crate::wire::key::KeyPrefix;
use crate::wire::key_request::{Adoption, NewKey};

impl Adoption {
    fn parse(context: &RequestContext) -> Result<Self, ApiError> {
        let mut body = Object::parse(&context.body)?;
        let scheme = body.field("scheme").optional(|field| field.one_of(&Scheme::ALL))?;
        let scheme = scheme.unwrap_or_default();
        let digest = Digest::parse(scheme, &body.field("digest").string()?)
            .map_err(|error| ApiError::Invalid(error.to_string()))?;
        Ok(Self { digest, scheme, details: NewKey::parse(&mut body, context.now())? })
    }
}

/// Adopt an existing key by its digest
#[utoipa::path(
    post,
    path = "/v1/gateway/groups/{group_id}/api_keys/adopt",
    operation_id = "adopt_key",
    tag = "keys",
    params(("X-Baseten-Signature" = String, Header,
        description = "The Ed25519 signature of the body's exact bytes, in standard base64")),
    request_body = Adoption,
    responses((status = 200, description = "The key's synthetic prefix", body = KeyPrefix)),
)]
pub async fn adopt(context: RequestContext) -> ApiResult<KeyPrefix> {
    let (caller, group) = authorize_signed(&context).await?;

    let Adoption { digest, scheme, details } = Adoption::parse(&context)?;
    let key = Fingerprint::of_digest(&digest);
    if details.name.as_ref().is_some_and(|name| adopted_key_appears_in(scheme, &key.hash, name)) {
        return Err(InvalidKey::ContainedInName.into());
    }

    let prefix = key.prefix.clone();
    match details.create(&context, &caller, &group, key, "key.adopt").await? {
        CreateOutcome::Created => Ok(Json(KeyPrefix { prefix })),
        CreateOutcome::AlreadyExists => Err(ApiError::DigestTaken),
    }
}
