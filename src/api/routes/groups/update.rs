//! Changes a group's name or models, and pauses and resumes it.

use std::sync::Arc;

use super::models;
use crate::api::body::{Field, Object};
use crate::api::call::{Call, Caller};
use crate::api::error::{ApiError, Reply};
use crate::api::log::Change;
use crate::domain::credential::Scope;
use crate::domain::group::{Group, MAX_DROPPED, MAX_TEXT_LENGTH};
use crate::domain::lineage::Lineage;
use crate::store::{Backoff, Commit, Walk, lost};
use crate::wire::group::GroupView;
use crate::wire::group_request::{GroupChange, MetadataChange};
use crate::wire::json::Json;

/// A lower limit has to be checked against every descendant, and those reads are paced to leave
/// capacity for verifying keys. This is how many read units fit in one request's time. A larger
/// tree gets a clear refusal instead of a timeout.
const MOST_READ_UNITS: u64 = 5500;

impl GroupChange {
    fn parse(body: &[u8]) -> Result<Self, ApiError> {
        let mut body = Object::parse(body)?;
        let name =
            |it: Field| it.object()?.field("name").optional(|it| it.text(0..=MAX_TEXT_LENGTH));
        let name = body.field("metadata").optional(name)?.flatten();
        let models = body.field("models").optional(|it| models::parse(it, 0))?;
        let enabled = body.field("enabled").optional(Field::boolean)?;
        if name.is_none() && models.is_none() && enabled.is_none() {
            let message =
                "Give metadata.name, models or enabled: nothing else about a group can change";
            return Err(ApiError::Invalid(message.to_owned()));
        }
        Ok(Self { metadata: MetadataChange { name }, models, enabled })
    }

    fn apply(&self, before: &Lineage) -> Result<Lineage, ApiError> {
        let mut group = Group::clone(&before.group);
        group.name = self.metadata.name.clone().or(group.name);
        if let Some(models) = &self.models {
            group.replace_models(models.clone());
        }
        if group.dropped.len() > MAX_DROPPED {
            return Err(ApiError::Invalid(format!(
                "A group can drop at most {MAX_DROPPED} slugs that have limits: empty a slug's limits before dropping it"
            )));
        }
        group.paused = self.enabled.map_or(group.paused, |enabled| !enabled);
        Ok(Lineage { group: Arc::new(group), ancestors: before.ancestors.clone() })
    }
}

async fn check_cascade(
    call: &Call,
    caller: &Caller,
    before: &Group,
    after: &Lineage,
) -> Result<(), ApiError> {
    if let Some(ancestor) = after.exceeded_ancestor() {
        return Err(ApiError::ExceedsParent(ancestor));
    }
    if after.group.is_tighter_than(before) {
        let mut descendants = Walk::descendants(call.store(), &caller.workspace, after);
        while let Some(descendant) = descendants.next().await? {
            if descendants.read_units() > MOST_READ_UNITS {
                return Err(ApiError::Invalid(
                    "This group has too many descendants to check a new or lower limit against: set it on its children instead".to_owned(),
                ));
            }
            if descendant.is_live() && descendant.group.exceeds(&after.group) {
                return Err(ApiError::ExceedsParent(descendant.group.id.clone()));
            }
        }
    }
    Ok(())
}

/// Change a group's name or models, or pause or resume it
#[utoipa::path(
    patch,
    path = "/v1/gateway/groups/{group_id}",
    operation_id = "update_group",
    tag = "groups",
    request_body = GroupChange,
    responses((status = 200, description = "The group", body = GroupView)),
)]
pub async fn update(call: Call) -> Reply<GroupView> {
    let id = call.group_id.as_ref();
    let (caller, mut guarded) = call.authenticate(Scope::Management, |it| it.tree(id)).await?;
    let mut backoff = Backoff::default();
    loop {
        let (tree, now) = (guarded.tree(id)?, call.now());
        let groups =
            call.store().read(caller.read().lineage(id).recent_groups(tree.as_ref(), now)).await?;
        let before = call.group(&caller, &groups).await?;
        let request = GroupChange::parse(&call.body)?;
        let after = request.apply(&before)?;

        // Only new models can make a group's limits exceed an ancestor's, so a rename or a pause
        // skips the check.
        let mut checked_against = None;
        if request.models.is_some() && after.group.has_cascading_limits() {
            if !groups.has_caught_up_with(tree.as_ref(), now)? {
                backoff.wait().await?;
                continue;
            }
            check_cascade(&call, &caller, &before.group, &after).await?;
            checked_against = Some(tree.as_ref().ok_or_else(|| lost(&after.group.id.root()))?);
        }

        let commit =
            call.store().update_group(&caller.workspace, &after.group, checked_against, call.now());
        if commit.await? == Commit::Landed {
            let change = Change::of_group("group.update", &after.group.id);
            call.audit(&caller, Change { enabled: request.enabled, ..change });
            return Ok(Json(GroupView::of(&after)));
        }
        backoff.wait().await?;
        guarded = call.store().read(caller.read().tree(id)).await?;
    }
}
