//! Renames a key, sets its expiry and restrictions, pauses or resumes it, and moves it.

use std::collections::BTreeSet;

use super::{create, lookup};
use crate::api::auth::Caller;
use crate::api::context::RequestContext;
use crate::api::error::{ApiError, ApiResult};
use crate::api::log::AuditEvent;
use crate::domain::id::GroupId;
use crate::domain::json::{Field, Object};
use crate::domain::key::{InvalidKey, KeyRecord, ResolvedKey, Restrictions};
use crate::domain::workspace::Scope;
use crate::store::{Backoff, CommitOutcome};
use crate::wire::json::Json;
use crate::wire::key::{FoundKey, KeyView};
use crate::wire::key_request::KeyChange;

impl KeyChange {
    fn parse(context: &RequestContext, key: &KeyRecord) -> Result<Self, ApiError> {
        let mut body = Object::parse(&context.body)?;
        let (sets_name, sets_expiry) = (body.contains("name"), body.contains("expires_at"));
        let [sets_models, sets_rate, sets_usage, sets_budgets] =
            ["allowed_models", "rate_limits", "usage_limits", "budgets"]
                .map(|name| body.contains(name));
        let restrictions = Restrictions::parse(&mut body)?;
        let name = create::name(&mut body)?;
        if name.as_ref().is_some_and(|name| key.appears_in(name)) {
            return Err(InvalidKey::ContainedInName.into());
        }
        let change = Self {
            name: sets_name.then_some(name),
            expires_at: sets_expiry.then_some(create::expiry(
                &mut body,
                context.now(),
                key.expires_at,
            )?),
            enabled: body.field("enabled").optional(Field::boolean)?,
            group_id: body.field("group_id").optional(Field::string)?,
            allowed_models: sets_models.then_some(restrictions.allowed_models),
            rate_limits: sets_rate.then_some(restrictions.rate_limits),
            usage_limits: sets_usage.then_some(restrictions.usage_limits),
            budgets: sets_budgets.then_some(restrictions.budgets),
        };
        let sets_any =
            sets_name || sets_expiry || sets_models || sets_rate || sets_usage || sets_budgets;
        if !sets_any && change.enabled.is_none() && change.group_id.is_none() {
            return Err(ApiError::Invalid("Specify at least one of name, expires_at, enabled, group_id, allowed_models, rate_limits, usage_limits and budgets".to_owned()));
        }
        Ok(change)
    }

    async fn apply(
        &self,
        context: &RequestContext,
        caller: &Caller,
        before: ResolvedKey,
    ) -> Result<ResolvedKey, ApiError> {
        let ResolvedKey { mut key, mut lineage } = before;
        key.name = self.name.clone().unwrap_or(key.name);
        key.expires_at = self.expires_at.unwrap_or(key.expires_at);
        key.paused = self.enabled.map_or(key.paused, |enabled| !enabled);
        let previous = key.restrictions;
        key.restrictions = Restrictions {
            allowed_models: self.allowed_models.clone().unwrap_or(previous.allowed_models),
            rate_limits: self.rate_limits.clone().unwrap_or(previous.rate_limits),
            usage_limits: self.usage_limits.clone().unwrap_or(previous.usage_limits),
            budgets: self.budgets.clone().unwrap_or(previous.budgets),
        };
        create::check_slugs(&key)?;
        if let Some(target) = self.group_id.as_ref().filter(|id| *id != key.group_id.as_str()) {
            let target = GroupId::parse(target).ok();
            let groups = context.store().read(caller.read_set().lineage(target.as_ref())).await?;
            lineage = context.live_group(caller, target.as_ref(), &groups).await?;
            (key.group_id, key.mode) = (lineage.group.id.clone(), lineage.group.mode);
        }
        Ok(ResolvedKey { key, lineage })
    }
}

fn changed_fields(old: &KeyRecord, new: &KeyRecord) -> impl Iterator<Item = &'static str> + use<> {
    let fields = [
        ("name", old.name != new.name),
        ("expires_at", old.expires_at != new.expires_at),
        ("enabled", old.paused != new.paused),
        ("group_id", old.group_id != new.group_id),
        ("allowed_models", old.restrictions.allowed_models != new.restrictions.allowed_models),
        ("rate_limits", old.restrictions.rate_limits != new.restrictions.rate_limits),
        ("usage_limits", old.restrictions.usage_limits != new.restrictions.usage_limits),
        ("budgets", old.restrictions.budgets != new.restrictions.budgets),
    ];
    fields.into_iter().filter_map(|(name, has_changed)| has_changed.then_some(name))
}

async fn change_key(
    context: &RequestContext,
    caller: &Caller,
    mut before: ResolvedKey,
) -> Result<ResolvedKey, ApiError> {
    if !before.is_live() {
        return Err(ApiError::KeyNotFound);
    }
    let request = KeyChange::parse(context, &before.key)?;
    // An attempt that seems to conflict may have committed, so every attempt's changes count.
    let (mut changed, mut moved_from) = (BTreeSet::new(), None);
    let mut backoff = Backoff::default();
    loop {
        let previous = before.key.clone();
        let after = request.apply(context, caller, before).await?;
        changed.extend(changed_fields(&previous, &after.key));
        let commit =
            context.store().update_key(&caller.workspace, &after.key, &previous.group_id).await?;
        if previous.group_id != after.key.group_id {
            moved_from = Some(previous.group_id);
        }
        if commit == CommitOutcome::Committed {
            let event = AuditEvent::of_key("key.update", &after.key);
            context.audit(
                caller,
                AuditEvent {
                    changed: Some(&changed),
                    enabled: request.enabled,
                    from_group_id: moved_from.as_ref(),
                    ..event
                },
            );
            return Ok(after);
        }

        backoff.wait().await?;
        let snapshot = context.store().read(caller.read_set().key([&after.key.prefix])).await?;
        before = context.resolve(snapshot, &after.key.prefix).await?;
        // The key must still be in the path's group, unless our own move committed and its response
        // was lost.
        let is_expected =
            |named: &GroupId| [named, &after.key.group_id].contains(&&before.key.group_id);
        if !before.is_live() || !context.group_id.as_ref().is_none_or(is_expected) {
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
pub async fn update(context: RequestContext) -> ApiResult<KeyView> {
    let (caller, resolved) = lookup::in_path(&context, Scope::Management).await?;
    Ok(Json(change_key(&context, &caller, resolved).await?.key.into()))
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
pub async fn update_by_prefix(context: RequestContext) -> ApiResult<FoundKey> {
    let (caller, resolved) = lookup::in_query(&context, Scope::Management).await?;
    Ok(Json(FoundKey::of(change_key(&context, &caller, resolved).await?, context.now())))
}
