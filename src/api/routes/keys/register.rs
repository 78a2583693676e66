//! Registers a key that its holder already has.

use super::create::open_signed;
use crate::api::body::Object;
use crate::api::context::Call;
use crate::api::error::{ApiError, Reply};
use crate::domain::key::{ApiKey, Fingerprint};
use crate::store::Creation;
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
pub async fn register(call: Call) -> Reply<Done> {
    let (caller, group) = open_signed(&call).await?;

    let mut body = Object::parse(&call.body)?;
    let Registration { key, details } = Registration {
        key: body.field("key").string()?.into(),
        details: NewKey::parse(&mut body, call.now())?,
    };
    let key = Fingerprint::of_key(&ApiKey::check(key, details.name.as_deref())?);

    match details.create(&call, &caller, &group, key, "key.register").await? {
        Creation::Created => Ok(DONE),
        Creation::Taken => Err(ApiError::PrefixTaken),
    }
}
