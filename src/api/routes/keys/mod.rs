//! The key routes. Mint, get, list and revoke are here, and the longer handlers have a file each.

pub mod adopt;
mod create;
pub mod lookup;
pub mod register;
pub mod status;
pub mod update;

use secrecy::ExposeSecret;

use crate::api::auth::Caller;
use crate::api::context::RequestContext;
use crate::api::error::{ApiError, ApiResult};
use crate::api::log::AuditEvent;
use crate::api::pagination::{PageQuery, Pager};
use crate::domain::json::Object;
use crate::domain::key::{ApiKey, Fingerprint, ResolvedKey};
use crate::domain::prefix::Prefix;
use crate::domain::workspace::Scope;
use crate::store::{CreateOutcome, TombstoneOutcome};
use crate::wire::json::Json;
use crate::wire::key::{FoundKey, KeyPrefix, KeyView, MintedKey};
use crate::wire::key_request::NewKey;
use crate::wire::page::Page;

/// Mint a new key
#[utoipa::path(
    post,
    path = "/v1/gateway/groups/{group_id}/api_keys",
    operation_id = "mint_key",
    tag = "keys",
    request_body = NewKey,
    responses((status = 200, description = "The key", body = MintedKey)),
)]
pub async fn mint(context: RequestContext) -> ApiResult<MintedKey> {
    let (caller, lineage) = context.authorize_group(Scope::Management).await?;
    let details = NewKey::parse(&mut Object::parse(&context.body)?, context.now())?;
    let (key, name) = (ApiKey::mint(), details.name.clone());
    let restrictions = details.restrictions.clone();
    let creation =
        details.create(&context, &caller, &lineage.group, Fingerprint::of_key(&key), "key.mint");
    if creation.await? == CreateOutcome::AlreadyExists {
        return Err(ApiError::PrefixTaken);
    }
    let api_key = key.secret().expose_secret().to_owned();
    Ok(Json(MintedKey { api_key, prefix: key.prefix().clone(), name, restrictions }))
}

/// List a group's unrevoked keys
#[utoipa::path(
    get,
    path = "/v1/gateway/groups/{group_id}/api_keys",
    operation_id = "list_keys",
    tag = "keys",
    params(PageQuery),
    responses((status = 200, description = "A page of keys", body = Page<KeyView>)),
)]
pub async fn list(context: RequestContext) -> ApiResult<Page<KeyView>> {
    let (caller, lineage) = context.authorize_group(Scope::View).await?;
    let group = &lineage.group.id;
    let mut pager = Pager::new(&context, format!("keys#{group}"))?;
    let after = pager.start(Prefix::parse)?;
    let keys = context
        .store()
        .list_keys(&caller.workspace, group, after.as_ref(), pager.limit + 1)
        .await?;
    let all_fit =
        keys.into_iter().all(|key| pager.try_push(key.prefix.clone().as_str(), key.into()));
    Ok(Json(pager.finish(!all_fit)))
}

/// Get a key
#[utoipa::path(
    get,
    path = "/v1/gateway/groups/{group_id}/api_keys/{prefix}",
    operation_id = "get_key",
    tag = "keys",
    responses((status = 200, description = "The key", body = KeyView)),
)]
pub async fn get(context: RequestContext) -> ApiResult<KeyView> {
    let (_, resolved) = lookup::in_path(&context, Scope::View).await?;
    Ok(Json(resolved.key.into()))
}

/// Find a key by its prefix alone, even a revoked one
#[utoipa::path(
    get,
    path = "/v1/gateway/api_keys",
    operation_id = "find_key",
    tag = "keys",
    params(("prefix" = String, Query, min_length = 16, max_length = 16)),
    responses((status = 200, description = "The key", body = FoundKey)),
)]
pub async fn get_by_prefix(context: RequestContext) -> ApiResult<FoundKey> {
    let (_, resolved) = lookup::in_query(&context, Scope::View).await?;
    Ok(Json(FoundKey::of(resolved, context.now())))
}

/// Permanently revoke a key
#[utoipa::path(
    delete,
    path = "/v1/gateway/groups/{group_id}/api_keys/{prefix}",
    operation_id = "revoke_key",
    tag = "keys",
    responses((status = 200, description = "Revoked", body = KeyPrefix)),
)]
pub async fn revoke(context: RequestContext) -> ApiResult<KeyPrefix> {
    let (caller, resolved) = lookup::in_path(&context, Scope::Management).await?;
    revoke_key(&context, &caller, resolved).await
}

impl KeyPrefix {
    fn parse(body: &[u8]) -> Result<Self, ApiError> {
        let prefix = Object::parse(body)?
            .field("prefix")
            .parsed(lookup::PREFIX_DESCRIPTION, Prefix::parse)?;
        Ok(Self { prefix })
    }
}

/// Permanently revoke a key by its prefix alone
#[utoipa::path(
    post,
    path = "/v1/gateway/api_keys/revoke",
    operation_id = "revoke_key_by_prefix",
    tag = "keys",
    request_body = KeyPrefix,
    responses((status = 200, description = "Revoked", body = KeyPrefix)),
)]
pub async fn revoke_by_prefix(context: RequestContext) -> ApiResult<KeyPrefix> {
    let prefix = KeyPrefix::parse(&context.body).map(|request| request.prefix);
    let (caller, resolved) = lookup::by_prefix(&context, Scope::Management, prefix).await?;
    if !resolved.is_live() {
        return Err(ApiError::KeyNotFound);
    }
    revoke_key(&context, &caller, resolved).await
}

async fn revoke_key(
    context: &RequestContext,
    caller: &Caller,
    ResolvedKey { key, .. }: ResolvedKey,
) -> ApiResult<KeyPrefix> {
    let Caller { workspace, credential, .. } = caller;
    match context.store().revoke_key(workspace, &key.prefix, credential, context.now()).await? {
        TombstoneOutcome::NotLive => Err(ApiError::KeyNotFound),
        TombstoneOutcome::Tombstoned => {
            context.audit(caller, AuditEvent::of_key("key.revoke", &key));
            Ok(Json(KeyPrefix { prefix: key.prefix }))
        }
    }
}
