//! Changes a group's name, models, plan, prices or budgets, and pauses and resumes it.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::sync::Arc;

use super::{live_plan, parse_id};
use crate::api::auth::Caller;
use crate::api::context::RequestContext;
use crate::api::error::{ApiError, ApiResult};
use crate::api::log::AuditEvent;
use crate::domain::group::{Group, Lineage, Model};
use crate::domain::id::GroupId;
use crate::domain::json::{Field, Object};
use crate::domain::money::{Budget, Price};
use crate::domain::text::MAX_TEXT_LENGTH;
use crate::domain::workspace::Scope;
use crate::store::{Backoff, CommitOutcome, GroupScan, ReadSet, Snapshot};
use crate::wire::group::GroupView;
use crate::wire::group_request::{GroupChange, MetadataChange};
use crate::wire::json::Json;

/// Checking a lowered limit against descendants only catches mistakes, since a call is charged at
/// every ancestor anyway. So the check stops after this many descendants, or about two seconds of
/// throttled reading, and a large tree never fails an update.
const MAX_DESCENDANTS_CHECKED: usize = 1000;
const MAX_READ_UNITS: u64 = 2000;

impl GroupChange {
    fn parse(body: &[u8]) -> Result<Self, ApiError> {
        let mut body = Object::parse(body)?;
        let name = |field: Field| {
            field.object()?.field("name").optional(|field| field.text(0..=MAX_TEXT_LENGTH))
        };
        let name = body.field("metadata").optional(name)?.flatten();
        let models = body.field("models").optional(|field| Model::parse_list(field, 0))?;
        let enabled = body.field("enabled").optional(Field::boolean)?;
        let inherit_models = body.field("inherit_models").optional(Field::boolean)?;
        let prices = body.field("prices").optional(Price::parse_list)?;
        let budgets = body.field("budgets").optional(Budget::parse_list)?;
        let sets_plan = body.contains("plan_group_id");
        let plan_group_id = body.field("plan_group_id").optional(Field::string)?;
        let expected_revision = body.field("expected_revision").optional(Field::integer)?;
        let sets_list = models.is_some() || prices.is_some() || budgets.is_some();
        if name.is_none() && !sets_list && !sets_plan && enabled.or(inherit_models).is_none() {
            let message = "Specify at least one of metadata.name, models, plan_group_id, prices, budgets, enabled and inherit_models: other fields are immutable";
            return Err(ApiError::Invalid(message.to_owned()));
        }
        Ok(Self {
            metadata: MetadataChange { name },
            models,
            prices,
            budgets,
            plan_group_id: sets_plan.then_some(plan_group_id),
            enabled,
            inherit_models,
            expected_revision,
        })
    }

    /// `groups` must contain the lineages of the group and of the requested plan.
    fn apply(&self, before: &Lineage, groups: &Snapshot) -> Result<Lineage, ApiError> {
        let mut group = Group::clone(&before.group);
        group.name = self.metadata.name.clone().or(group.name);
        // Naming the current plan is no change, even if it has been deleted.
        let current = before.group.plan.as_ref().map(GroupId::as_str);
        if let Some(id) = self.plan_group_id.as_ref().filter(|id| id.as_deref() != current) {
            let plan = id.as_ref().map(|id| live_plan(groups, id)).transpose()?;
            group.replace_plan(before.group_with_plan().plan, plan.as_deref());
        }
        if let Some(models) = &self.models {
            group.replace_models(models.clone());
        }
        group.prices = self.prices.clone().unwrap_or(group.prices);
        group.budgets = self.budgets.clone().unwrap_or(group.budgets);
        group.paused = self.enabled.map_or(group.paused, |enabled| !enabled);
        group.inherits_models = self.inherit_models.unwrap_or(group.inherits_models);
        // A change that is already in place succeeds, so that a retry is not a conflict with itself.
        let is_stale = self.expected_revision.is_some_and(|expected| expected != group.revision);
        if is_stale && changed_fields(&before.group, &group).next().is_some() {
            return Err(ApiError::RevisionMismatch);
        }
        group.validate()?;
        group.revision += 1;
        Ok(Lineage::new(Arc::new(group), before.ancestors.clone(), |id| groups.require_group(id))?)
    }
}

fn changed_fields(before: &Group, after: &Group) -> impl Iterator<Item = &'static str> + use<> {
    let fields = [
        ("metadata.name", before.name != after.name),
        ("models", before.models != after.models),
        ("plan_group_id", before.plan != after.plan),
        ("prices", before.prices != after.prices),
        ("budgets", before.budgets != after.budgets),
        ("enabled", before.paused != after.paused),
        ("inherit_models", before.inherits_models != after.inherits_models),
    ];
    fields.into_iter().filter_map(|(name, has_changed)| has_changed.then_some(name))
}

async fn check_cascade(
    context: &RequestContext,
    caller: &Caller,
    before: &Lineage,
    after: &Lineage,
) -> Result<(), ApiError> {
    let before = Some(before.group_with_plan());
    if let Some(conflict) = after.exceeded_ancestor(before) {
        return Err(conflict.into());
    }
    let lowered = after.group_with_plan().cascading_changes(before, Ordering::Less);
    if lowered.is_empty() {
        return Ok(());
    }
    let mut descendants = GroupScan::descendants(context.store(), &caller.workspace, after);
    for _ in 0..MAX_DESCENDANTS_CHECKED {
        let Some(descendant) = descendants.next().await? else { break };
        if descendant.is_live()
            && let Some(conflict) =
                descendant.group_with_plan().conflict_with(&after.group.id, &lowered)
        {
            return Err(conflict.into());
        }
        if descendants.read_units() > MAX_READ_UNITS {
            break;
        }
    }
    Ok(())
}

/// Change a group's name, models, plan, prices or budgets, or pause or resume it
#[utoipa::path(
    patch,
    path = "/v1/gateway/groups/{group_id}",
    operation_id = "update_group",
    tag = "groups",
    request_body = GroupChange,
    responses((status = 200, description = "The group", body = GroupView)),
)]
pub async fn update(context: RequestContext) -> ApiResult<GroupView> {
    let request = GroupChange::parse(&context.body);
    let plan = request.as_ref().ok().and_then(|it| parse_id(it.plan_group_id.as_ref()?.as_ref()));
    let lineages = |read: ReadSet| read.lineage(context.group_id.as_ref()).lineage(plan.as_ref());
    let (caller, mut groups) = context.authenticate(Scope::Management, lineages).await?;
    let mut before = context.group(&caller, &groups).await?;
    let request = request?;
    // An attempt that seems to conflict may have committed, so every attempt's changes count.
    let mut changed = BTreeSet::new();
    let mut backoff = Backoff::default();
    loop {
        let after = request.apply(&before, &groups)?;
        check_cascade(&context, &caller, &before, &after).await?;
        changed.extend(changed_fields(&before.group, &after.group));

        let update =
            context.store().update_group(&caller.workspace, &after.group, before.group.revision);
        if update.await? == CommitOutcome::Committed {
            let event = AuditEvent::of_group("group.update", &after.group.id);
            context.audit(
                &caller,
                AuditEvent { changed: Some(&changed), enabled: request.enabled, ..event },
            );
            return Ok(Json(GroupView::of(&after)));
        }
        backoff.wait().await?;
        groups = context.store().read(lineages(caller.read_set())).await?;
        before = context.group(&caller, &groups).await?;
    }
}
