//! The two ways to name a key: under its group in the path, or by its prefix alone.

use crate::api::auth::Caller;
use crate::api::context::RequestContext;
use crate::api::error::ApiError;
use crate::domain::key::ResolvedKey;
use crate::domain::prefix::Prefix;
use crate::domain::workspace::Scope;

pub const PREFIX_DESCRIPTION: &str =
    "exactly the first 16 characters of a key, or an adopted key's stand-in";

/// The unrevoked key that the path names, if it is in the path's group.
///
/// API Gateway's HTTP APIs merge repeated slashes in a path, encoded or not, so a prefix that holds
/// `//` arrives short. Every prefix that it could have been is looked up, and exactly one must fit.
pub async fn in_path(
    context: &RequestContext,
    required: Scope,
) -> Result<(Caller, ResolvedKey), ApiError> {
    let prefixes = Prefix::before_slash_merging(&context.tail);
    let (caller, mut snapshot) = context
        .authenticate(required, |read| {
            read.lineage(context.group_id.as_ref()).key(prefixes.first())
        })
        .await?;
    let lineage = context.group(&caller, &snapshot).await?;
    context.store().extend(&mut snapshot, caller.read().key(&prefixes)).await?;

    // If two keys fit and revoked ones were left out, repeating a DELETE that revoked one of them
    // would revoke the other. So revoked keys count too.
    let mut matching = Vec::new();
    for prefix in &prefixes {
        matching.extend(snapshot.key(Some(prefix))?.filter(|key| key.group_id == lineage.group.id));
    }
    match (matching.pop(), matching.is_empty()) {
        (Some(_), false) => Err(ApiError::AmbiguousPrefix),
        (Some(key), true) if key.revoked_at.is_none() => Ok((caller, ResolvedKey { key, lineage })),
        (None, _) if Prefix::parse(&context.tail).is_none() => Err(ApiError::NotAPrefix),
        _ => Err(ApiError::KeyNotFound),
    }
}

/// Revoked keys too. A bad prefix is refused only once the credential has passed.
pub async fn by_prefix(
    context: &RequestContext,
    required: Scope,
    prefix: Result<Prefix, ApiError>,
) -> Result<(Caller, ResolvedKey), ApiError> {
    let (caller, snapshot) =
        context.authenticate(required, |read| read.key(prefix.as_ref())).await?;
    let resolved = context.resolve(snapshot, &prefix?).await?;
    Ok((caller, resolved))
}

pub async fn in_query(
    context: &RequestContext,
    required: Scope,
) -> Result<(Caller, ResolvedKey), ApiError> {
    let prefix = context.query("prefix").and_then(|text| {
        let invalid =
            || ApiError::Invalid(format!("prefix must be {PREFIX_DESCRIPTION}, percent-encoded"));
        text.as_deref().and_then(Prefix::parse).ok_or_else(invalid)
    });
    by_prefix(context, required, prefix).await
}
