//! Keys. Minting, reading and revoking are here; the longer routes have a file each.

pub mod adopt;
mod create;
mod lookup;
pub mod register;
pub mod update;

use secrecy::ExposeSecret;

use crate::api::body::Object;
use crate::api::context::{Call, Caller};
use crate::api::error::{ApiError, Reply};
use crate::api::log::Change;
use crate::api::pagination::{PageQuery, Pager};
use crate::domain::key::{ApiKey, Fingerprint, PlacedKey};
use crate::domain::prefix::Prefix;
use crate::domain::workspace::Scope;
use crate::store::{Creation, Ending};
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
pub async fn mint(call: Call) -> Reply<MintedKey> {
    let (caller, lineage) = call.open_group(Scope::Management).await?;
    let details = NewKey::parse(&mut Object::parse(&call.body)?, call.now())?;
    let (key, name) = (ApiKey::mint(), details.name.clone());
    let restrictions = details.restrictions.clone();
    let creation =
        details.create(&call, &caller, &lineage.group, Fingerprint::of_key(&key), "key.mint");
    if creation.await? == Creation::Taken {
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
pub async fn list(call: Call) -> Reply<Page<KeyView>> {
    let (caller, lineage) = call.open_group(Scope::View).await?;
    let group = &lineage.group.id;
    let mut pager = Pager::new(&call, format!("keys#{group}"))?;
    let after = pager.start(Prefix::parse)?;
    let keys =
        call.store().list_keys(&caller.workspace, group, after.as_ref(), pager.limit + 1).await?;
    let all_fit = keys.into_iter().all(|key| pager.offer(key.prefix.clone().as_str(), key.into()));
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
pub async fn get(call: Call) -> Reply<KeyView> {
    let (_, placed) = lookup::in_path(&call, Scope::View).await?;
    Ok(Json(placed.key.into()))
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
pub async fn get_by_prefix(call: Call) -> Reply<FoundKey> {
    let (_, placed) = lookup::in_query(&call, Scope::View).await?;
    Ok(Json(FoundKey::of(placed, call.now())))
}

/// Revoke a key, for good
#[utoipa::path(
    delete,
    path = "/v1/gateway/groups/{group_id}/api_keys/{prefix}",
    operation_id = "revoke_key",
    tag = "keys",
    responses((status = 200, description = "Revoked", body = KeyPrefix)),
)]
pub async fn revoke(call: Call) -> Reply<KeyPrefix> {
    let (caller, placed) = lookup::in_path(&call, Scope::Management).await?;
    end(&call, &caller, placed).await
}

impl KeyPrefix {
    fn parse(body: &[u8]) -> Result<Self, ApiError> {
        let prefix =
            Object::parse(body)?.field("prefix").parsed(lookup::A_PREFIX, Prefix::parse)?;
        Ok(Self { prefix })
    }
}

/// Revoke a key by its prefix alone, for good
#[utoipa::path(
    post,
    path = "/v1/gateway/api_keys/revoke",
    operation_id = "revoke_key_by_prefix",
    tag = "keys",
    request_body = KeyPrefix,
    responses((status = 200, description = "Revoked", body = KeyPrefix)),
)]
pub async fn revoke_by_prefix(call: Call) -> Reply<KeyPrefix> {
    let prefix = KeyPrefix::parse(&call.body).map(|request| request.prefix);
    let (caller, placed) = lookup::by_prefix(&call, Scope::Management, prefix).await?;
    if !placed.is_live() {
        return Err(ApiError::KeyNotFound);
    }
    end(&call, &caller, placed).await
}

async fn end(call: &Call, caller: &Caller, PlacedKey { key, .. }: PlacedKey) -> Reply<KeyPrefix> {
    match call.store().revoke_key(&caller.workspace, &key.prefix, call.now()).await? {
        Ending::NotLive => Err(ApiError::KeyNotFound),
        Ending::Ended => {
            call.audit(caller, Change::of_key("key.revoke", &key));
            Ok(Json(KeyPrefix { prefix: key.prefix }))
        }
    }
}
