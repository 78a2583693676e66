//! Renames a key, sets its expiry and restrictions, pauses or resumes it, and moves it.

use super::{create, lookup};
use crate::api::body::{Field, Object, models};
use crate::api::context::{Call, Caller};
use crate::api::error::{ApiError, Reply};
use crate::api::log::Change;
use crate::domain::id::GroupId;
use crate::domain::key::{KeyRecord, KeyRule, PlacedKey, Restrictions};
use crate::domain::workspace::Scope;
use crate::store::{Backoff, Commit};
use crate::wire::json::Json;
use crate::wire::key::{FoundKey, KeyView};
use crate::wire::key_request::KeyChange;

impl KeyChange {
    fn parse(call: &Call, key: &KeyRecord) -> Result<Self, ApiError> {
        let mut body = Object::parse(&call.body)?;
        let (sets_name, sets_expiry) = (body.mentions("name"), body.mentions("expires_at"));
        let [sets_models, sets_rate, sets_usage] =
            ["allowed_models", "rate_limits", "usage_limits"].map(|name| body.mentions(name));
        let restrictions = models::restrictions(&mut body)?;
        let name = create::name(&mut body)?;
        if name.as_ref().is_some_and(|name| key.appears_in(name)) {
            return Err(KeyRule::InName.into());
        }
        let change = Self {
            name: sets_name.then_some(name),
            expires_at: sets_expiry.then_some(create::expiry(
                &mut body,
                call.now(),
                key.expires_at,
            )?),
            enabled: body.field("enabled").optional(Field::boolean)?,
            group_id: body.field("group_id").optional(Field::string)?,
            allowed_models: sets_models.then_some(restrictions.allowed_models),
            rate_limits: sets_rate.then_some(restrictions.rate_limits),
            usage_limits: sets_usage.then_some(restrictions.usage_limits),
        };
        let sets_any = sets_name || sets_expiry || sets_models || sets_rate || sets_usage;
        if !sets_any && change.enabled.is_none() && change.group_id.is_none() {
            return Err(ApiError::Invalid("Give name, expires_at, enabled or group_id, or allowed_models, rate_limits or usage_limits".to_owned()));
        }
        Ok(change)
    }

    async fn apply(
        &self,
        call: &Call,
        caller: &Caller,
        before: PlacedKey,
    ) -> Result<PlacedKey, ApiError> {
        let PlacedKey { mut key, mut lineage } = before;
        key.name = self.name.clone().unwrap_or(key.name);
        key.expires_at = self.expires_at.unwrap_or(key.expires_at);
        key.paused = self.enabled.map_or(key.paused, |enabled| !enabled);
        let was = key.restrictions;
        key.restrictions = Restrictions {
            allowed_models: self.allowed_models.clone().unwrap_or(was.allowed_models),
            rate_limits: self.rate_limits.clone().unwrap_or(was.rate_limits),
            usage_limits: self.usage_limits.clone().unwrap_or(was.usage_limits),
        };
        create::check_slugs(&key)?;
        if let Some(target) = self.group_id.as_ref().filter(|id| *id != key.group_id.as_str()) {
            let target = GroupId::parse(target).ok();
            let groups = call.store().read(caller.read().lineage(target.as_ref())).await?;
            lineage = call.group_named(caller, target.as_ref(), &groups).await?;
            (key.group_id, key.mode) = (lineage.group.id.clone(), lineage.group.mode);
        }
        Ok(PlacedKey { key, lineage })
    }
}

async fn change_key(
    call: &Call,
    caller: &Caller,
    mut before: PlacedKey,
) -> Result<PlacedKey, ApiError> {
    if !before.is_live() {
        return Err(ApiError::KeyNotFound);
    }
    let request = KeyChange::parse(call, &before.key)?;
    let mut left = None;
    let mut backoff = Backoff::default();
    loop {
        let was_in = before.key.group_id.clone();
        let after = request.apply(call, caller, before).await?;
        let commit = call.store().update_key(&caller.workspace, &after.key, &was_in).await?;
        if was_in != after.key.group_id {
            left = Some(was_in);
        }
        if commit == Commit::Landed {
            let change = Change::of_key("key.update", &after.key);
            call.audit(
                caller,
                Change { enabled: request.enabled, from_group_id: left.as_ref(), ..change },
            );
            return Ok(after);
        }

        backoff.wait().await?;
        let found = call.store().read(caller.read().key([&after.key.prefix])).await?;
        before = call.place(found, &after.key.prefix).await?;
        // The path's group must still hold the key, with one exception: if our own move was written
        // but DynamoDB's reply was lost, the key is already in the new group.
        let is_expected =
            |named: &GroupId| [named, &after.key.group_id].contains(&&before.key.group_id);
        if !before.is_live() || !call.group_id.as_ref().is_none_or(is_expected) {
            return Err(ApiError::KeyNotFound);
        }
    }
}

/// Rename, expire, restrict, pause, resume or move a key
#[utoipa::path(
    patch,
    path = "/v1/gateway/groups/{group_id}/api_keys/{prefix}",
    operation_id = "update_key",
    tag = "keys",
    request_body = KeyChange,
    responses((status = 200, description = "The key", body = KeyView)),
)]
pub async fn update(call: Call) -> Reply<KeyView> {
    let (caller, placed) = lookup::in_path(&call, Scope::Management).await?;
    Ok(Json(change_key(&call, &caller, placed).await?.key.into()))
}

/// Change a key by its prefix alone
#[utoipa::path(
    patch,
    path = "/v1/gateway/api_keys",
    operation_id = "update_key_by_prefix",
    tag = "keys",
    params(("prefix" = String, Query, min_length = 16, max_length = 16)),
    request_body = KeyChange,
    responses((status = 200, description = "The key", body = FoundKey)),
)]
pub async fn update_by_prefix(call: Call) -> Reply<FoundKey> {
    let (caller, placed) = lookup::in_query(&call, Scope::Management).await?;
    Ok(Json(FoundKey::of(change_key(&call, &caller, placed).await?, call.now())))
}
