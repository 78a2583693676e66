//! Creates a group.

use std::sync::Arc;

use super::{live_plan, parse_id};
use crate::api::context::RequestContext;
use crate::api::error::{ApiError, ApiResult};
use crate::api::log::AuditEvent;
use crate::domain::group::{Group, Lineage, Model};
use crate::domain::id::{GroupId, MAX_LEVELS};
use crate::domain::json::{Field, Object};
use crate::domain::limits::Mode;
use crate::domain::money::{Budget, Price};
use crate::domain::text::MAX_TEXT_LENGTH;
use crate::domain::time::Timestamp;
use crate::domain::workspace::Scope;
use crate::store::{Backoff, CommitOutcome, PreviousClaim, ReadSet, Snapshot};
use crate::wire::group::{GroupView, Metadata};
use crate::wire::group_request::{NewGroup, NewHierarchy};
use crate::wire::json::Json;

impl NewHierarchy {
    fn parse(field: Field) -> Result<Self, ApiError> {
        let mut fields = field.object()?;
        let mode = |field: Field| field.one_of(&[Mode::Independent, Mode::Cascading]);
        Ok(Self {
            limit_enforcement: fields.field("limit_enforcement").optional(mode)?,
            parent_group_id: fields.field("parent_group_id").optional(Field::string)?,
        })
    }
}

impl NewGroup {
    fn parse(body: &[u8]) -> Result<Self, ApiError> {
        let mut body = Object::parse(body)?;
        let mut metadata = body.field("metadata").object()?;
        let inherit_models = body.field("inherit_models").optional(Field::boolean)?;
        let plan_group_id = body.field("plan_group_id").optional(Field::string)?;
        let needs_models = inherit_models != Some(true) && plan_group_id.is_none();
        Ok(Self {
            inherit_models,
            plan_group_id,
            metadata: Metadata {
                name: metadata.field("name").optional(|name| name.text(0..=MAX_TEXT_LENGTH))?,
                external_entity_id: metadata
                    .field("external_entity_id")
                    .text(1..=MAX_TEXT_LENGTH)?,
            },
            models: Model::parse_list(body.field("models"), needs_models.into())?,
            prices: body.field("prices").optional(Price::parse_list)?.unwrap_or_default(),
            budgets: body.field("budgets").optional(Budget::parse_list)?.unwrap_or_default(),
            hierarchy: body.field("hierarchy").optional(NewHierarchy::parse)?.unwrap_or_default(),
            enabled: body.field("enabled").optional(Field::boolean)?,
        })
    }

    fn parent(&self) -> Option<GroupId> {
        parse_id(self.hierarchy.parent_group_id.as_ref())
    }

    /// Validates the new group against its parent and plan, which `groups` must contain. `id` is
    /// `None` if the parent is at the maximum depth.
    fn build_lineage(
        &self,
        id: Option<&GroupId>,
        groups: &Snapshot,
        now: Timestamp,
    ) -> Result<Lineage, ApiError> {
        let parent = groups.live_lineage(self.parent().as_ref())?;
        if parent.is_none() && self.hierarchy.parent_group_id.is_some() {
            return Err(ApiError::ParentNotFound);
        }
        let too_deep = || ApiError::Invalid(format!("A hierarchy has at most {MAX_LEVELS} levels"));
        let requested = self.hierarchy.limit_enforcement;
        let mode = parent
            .as_ref()
            .map(|parent| parent.group.mode)
            .or(requested)
            .unwrap_or(Mode::Independent);
        if requested.is_some_and(|requested| requested != mode) {
            let message = format!("hierarchy.limit_enforcement must be the parent's, {mode}");
            return Err(ApiError::Invalid(message));
        }
        let id = id.ok_or_else(too_deep)?.clone();
        let plan = self.plan_group_id.as_ref().map(|id| live_plan(groups, id)).transpose()?;
        let group = Arc::new(Group {
            name: self.metadata.name.clone(),
            models: self.models.clone(),
            plan: plan.map(|plan| plan.id.clone()),
            prices: self.prices.clone(),
            budgets: self.budgets.clone(),
            inherits_models: self.inherit_models == Some(true),
            paused: self.enabled == Some(false),
            ..Group::new(id, self.metadata.external_entity_id.clone(), mode, now)
        });
        group.validate()?;
        let ancestors = parent.iter().flat_map(Lineage::self_and_ancestors).cloned().collect();
        let lineage = Lineage::new(group, ancestors, |plan| groups.require_group(plan))?;
        lineage.exceeded_ancestor(None).map_or(Ok(lineage), |conflict| Err(conflict.into()))
    }
}

/// Create a group
#[utoipa::path(
    post,
    path = "/v1/gateway/groups",
    operation_id = "create_group",
    tag = "groups",
    request_body = NewGroup,
    responses((status = 200, description = "The group", body = GroupView)),
)]
pub async fn create(context: RequestContext) -> ApiResult<GroupView> {
    let request = NewGroup::parse(&context.body);
    let parent = request.as_ref().ok().and_then(NewGroup::parent);
    let external_id =
        request.as_ref().ok().map(|request| request.metadata.external_entity_id.clone());
    let claim = |read: ReadSet| read.external_id_claim(external_id.as_deref());
    let (caller, mut claimed) = context.authenticate(Scope::Management, claim).await?;
    let request = request?;
    let plan = parse_id(request.plan_group_id.as_ref());

    let id = parent.as_ref().map_or_else(|| Some(GroupId::random_root()), GroupId::random_child);
    let mut backoff = Backoff::default();
    let created = loop {
        let holder = claimed.external_id_claim(&request.metadata.external_entity_id)?;
        let groups = caller.read_set().lineage(parent.as_ref()).lineage(holder.as_ref());
        let groups = context.store().read(groups.lineage(plan.as_ref())).await?;
        let holder_lineage = groups.lineage(holder.as_ref())?;
        if holder.is_some() && holder == id {
            // Our earlier attempt committed, but its response was lost. A transaction's items do not
            // become visible to plain reads atomically, so the group may take a moment.
            match holder_lineage {
                Some(own) => break own,
                None => backoff.wait().await?,
            }
            continue;
        }
        let lineage = request.build_lineage(id.as_ref(), &groups, context.now())?;
        if holder_lineage.as_ref().is_some_and(Lineage::is_live) {
            return Err(ApiError::ExternalIdTaken);
        }

        let previous = match (&holder, holder_lineage) {
            (None, _) => PreviousClaim::None,
            (Some(id), Some(_)) => PreviousClaim::Deleted(id),
            (Some(id), None) => PreviousClaim::Missing(id),
        };
        let commit = context.store().create_group(&caller.workspace, &lineage.group, previous);
        if commit.await? == CommitOutcome::Committed {
            break lineage;
        }
        backoff.wait().await?;
        claimed = context.store().read(claim(caller.read_set())).await?;
    };
    let event = AuditEvent::of_group("group.create", &created.group.id);
    context.audit(&caller, AuditEvent { enabled: request.enabled, ..event });
    Ok(Json(GroupView::of(&created)))
}
