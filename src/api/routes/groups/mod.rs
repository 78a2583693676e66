//! The group routes. The short handlers are here, and the longer ones have a file each.

pub mod create;
pub mod list;
pub mod update;
pub mod usage;

use std::sync::Arc;

use crate::api::context::RequestContext;
use crate::api::error::{ApiError, ApiResult};
use crate::api::log::AuditEvent;
use crate::domain::group::Group;
use crate::domain::id::GroupId;
use crate::domain::workspace::Scope;
use crate::service;
use crate::store::{Snapshot, TombstoneOutcome};
use crate::wire::group::{DeletedGroup, GroupView, Metadata};
use crate::wire::json::Json;
use crate::wire::status::GroupBudgets;

/// `None` if it is malformed, which matches no group.
fn parse_id(text: Option<&String>) -> Option<GroupId> {
    GroupId::parse(text?).ok()
}

/// The live group that a request names as a plan. `groups` must contain its lineage.
fn live_plan(groups: &Snapshot, id: &String) -> Result<Arc<Group>, ApiError> {
    Ok(groups.live_lineage(parse_id(Some(id)).as_ref())?.ok_or(ApiError::PlanNotFound)?.group)
}

/// Get a group
#[utoipa::path(
    get,
    path = "/v1/gateway/groups/{group_id}",
    operation_id = "get_group",
    tag = "groups",
    responses((status = 200, description = "The group", body = GroupView)),
)]
pub async fn get(context: RequestContext) -> ApiResult<GroupView> {
    let (_, lineage) = context.authorize_group(Scope::View).await?;
    Ok(Json(GroupView::of(&lineage)))
}

/// Get a group's budgets, and what is left of each
#[utoipa::path(
    get,
    path = "/v1/gateway/groups/{group_id}/budgets",
    operation_id = "get_budgets",
    tag = "groups",
    responses((status = 200, description = "Every budget in force", body = GroupBudgets)),
)]
pub async fn budgets(context: RequestContext) -> ApiResult<GroupBudgets> {
    let (caller, lineage) = context.authorize_group(Scope::View).await?;
    let levels = lineage.budget_levels();
    let reads = caller.read_set().accounts(levels.iter().map(|level| &level.owner));
    let accounts = context.store().read(reads).await?;
    Ok(Json(GroupBudgets { items: service::balances(&accounts, &levels, context.now())? }))
}

/// Permanently delete a group, its descendants and all their keys
#[utoipa::path(
    delete,
    path = "/v1/gateway/groups/{group_id}",
    operation_id = "delete_group",
    tag = "groups",
    responses((status = 200, description = "Deleted", body = DeletedGroup)),
)]
pub async fn delete(context: RequestContext) -> ApiResult<DeletedGroup> {
    let (caller, lineage) = context.authorize_group(Scope::Management).await?;
    let (group, deleted_at) = (lineage.group, context.now());
    if context
        .store()
        .delete_group(&caller.workspace, &group.id, &caller.credential, deleted_at)
        .await?
        == TombstoneOutcome::NotLive
    {
        return Err(ApiError::GroupNotFound);
    }
    context.audit(&caller, AuditEvent::of_group("group.delete", &group.id));
    Ok(Json(DeletedGroup { id: group.id.clone(), metadata: Metadata::of(&group), deleted_at }))
}
