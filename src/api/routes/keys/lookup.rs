//! The two ways to name a key: under its group in the path, or by its prefix alone.

use crate::api::context::{Call, Caller};
use crate::api::error::ApiError;
use crate::domain::key::PlacedKey;
use crate::domain::prefix::Prefix;
use crate::domain::workspace::Scope;

pub const A_PREFIX: &str = "exactly the first 16 characters of a key, or an adopted key's stand-in";

/// The unrevoked key that the path names, if it is in the path's group.
///
/// API Gateway's HTTP APIs merge repeated slashes in a path, encoded or not, so a prefix that holds
/// `//` arrives short. Every prefix that it could have been is looked up, and exactly one must fit.
pub async fn in_path(call: &Call, needed: Scope) -> Result<(Caller, PlacedKey), ApiError> {
    let prefixes = Prefix::before_merging(&call.tail);
    let (caller, mut found) = call
        .authenticate(needed, |read| read.lineage(call.group_id.as_ref()).key(prefixes.first()))
        .await?;
    let lineage = call.group(&caller, &found).await?;
    call.store().extend(&mut found, caller.read().key(&prefixes)).await?;

    // If two keys fit and revoked ones were left out, repeating a DELETE that revoked one of them
    // would revoke the other. So revoked keys count too.
    let mut fitting = Vec::new();
    for prefix in &prefixes {
        fitting.extend(found.key(Some(prefix))?.filter(|key| key.group_id == lineage.group.id));
    }
    match (fitting.pop(), fitting.is_empty()) {
        (Some(_), false) => Err(ApiError::AmbiguousPrefix),
        (Some(key), true) if key.revoked_at.is_none() => Ok((caller, PlacedKey { key, lineage })),
        (None, _) if Prefix::parse(&call.tail).is_none() => Err(ApiError::NotAPrefix),
        _ => Err(ApiError::KeyNotFound),
    }
}

/// Revoked keys too. A bad prefix is refused only once the credential has passed.
pub async fn by_prefix(
    call: &Call,
    needed: Scope,
    prefix: Result<Prefix, ApiError>,
) -> Result<(Caller, PlacedKey), ApiError> {
    let (caller, found) = call.authenticate(needed, |read| read.key(prefix.as_ref())).await?;
    let placed = call.place(found, &prefix?).await?;
    Ok((caller, placed))
}

pub async fn in_query(call: &Call, needed: Scope) -> Result<(Caller, PlacedKey), ApiError> {
    let prefix = call.query("prefix").and_then(|text| {
        let invalid = || ApiError::Invalid(format!("prefix must be {A_PREFIX}, percent-encoded"));
        text.as_deref().and_then(Prefix::parse).ok_or_else(invalid)
    });
    by_prefix(call, needed, prefix).await
}
