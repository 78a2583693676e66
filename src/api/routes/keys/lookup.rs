//! Looks up the key that a request names: in the path under its group, or by its prefix alone.

use crate::api::auth::Caller;
use crate::api::context::RequestContext;
use crate::api::error::ApiError;
use crate::domain::key::ResolvedKey;
use crate::domain::prefix::Prefix;
use crate::domain::workspace::Scope;

pub const PREFIX_DESCRIPTION: &str =
    "exactly the first 16 characters of a key, or an adopted key's synthetic prefix";

/// The unrevoked key in the path, if it belongs to the path's group.
///
/// API Gateway's HTTP APIs merge repeated slashes in a path, encoded or not, so a prefix that
/// contains `//` arrives shortened. Sources disagree on whether they decode `%25`. So every prefix
/// that it could have been is looked up, and exactly one must match.
pub async fn in_path(
    context: &RequestContext,
    required: Scope,
) -> Result<(Caller, ResolvedKey), ApiError> {
    let prefixes = Prefix::candidates_for_path(&context.tail);
    let (caller, mut snapshot) = context
        .authenticate(required, |read| {
            read.lineage(context.group_id.as_ref()).key(prefixes.first())
        })
        .await?;
    let lineage = context.group(&caller, &snapshot).await?;
    context.store().extend(&mut snapshot, caller.read_set().key(&prefixes)).await?;

    // Revoked keys count as matches. Otherwise, with two matches, retrying a DELETE that revoked
    // one would revoke the other.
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

/// Also finds revoked keys. An invalid prefix is reported only after authentication.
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
    by_prefix(context, required, query_prefix(context)).await
}

pub fn query_prefix(context: &RequestContext) -> Result<Prefix, ApiError> {
    let invalid =
        || ApiError::Invalid(format!("prefix must be {PREFIX_DESCRIPTION}, percent-encoded"));
    context.query("prefix")?.as_deref().and_then(Prefix::parse).ok_or_else(invalid)
}
