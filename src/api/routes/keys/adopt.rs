//! Adopts a key by its digest, for one that register cannot take.

use super::create::open_signed;
use crate::api::body::Object;
use crate::api::context::Call;
use crate::api::error::{ApiError, Reply};
use crate::domain::key::{Digest, Fingerprint, KeyRule, Scheme, adopted_key_appears_in};
use crate::store::Creation;
use crate::wire::json::Json;
use crate::wire::key::KeyPrefix;
use crate::wire::key_request::{Adoption, NewKey};

impl Adoption {
    fn parse(call: &Call) -> Result<Self, ApiError> {
        let mut body = Object::parse(&call.body)?;
        let scheme = body.field("scheme").optional(|field| field.one_of(&Scheme::ALL))?;
        let scheme = scheme.unwrap_or_default();
        let digest = Digest::parse(scheme, &body.field("digest").string()?)
            .map_err(|error| ApiError::Invalid(error.to_string()))?;
        Ok(Self { digest, scheme, details: NewKey::parse(&mut body, call.now())? })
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
    responses((status = 200, description = "The stand-in for the key's prefix", body = KeyPrefix)),
)]
pub async fn adopt(call: Call) -> Reply<KeyPrefix> {
    let (caller, group) = open_signed(&call).await?;

    let Adoption { digest, scheme, details } = Adoption::parse(&call)?;
    let key = Fingerprint::of_digest(&digest);
    if details.name.as_ref().is_some_and(|name| adopted_key_appears_in(scheme, &key.hash, name)) {
        return Err(KeyRule::InName.into());
    }

    let prefix = key.prefix.clone();
    match details.create(&call, &caller, &group, key, "key.adopt").await? {
        Creation::Created => Ok(Json(KeyPrefix { prefix })),
        Creation::Taken => Err(ApiError::DigestTaken),
    }
}
