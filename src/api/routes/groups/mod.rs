//! The group routes. Get and delete are here, and the longer handlers have a file each.

pub mod create;
pub mod list;
pub mod update;
pub mod usage;

use crate::api::context::RequestContext;
use crate::api::error::{ApiError, ApiResult};
use crate::api::log::AuditEvent;
use crate::domain::workspace::Scope;
use crate::store::TombstoneOutcome;
use crate::wire::group::{DeletedGroup, GroupView, Metadata};
use crate::wire::json::Json;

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
    if context.store().delete_group(&caller.workspace, &group.id, deleted_at).await?
        == TombstoneOutcome::NotLive
    {
        return Err(ApiError::GroupNotFound);
    }
    context.audit(&caller, AuditEvent::of_group("group.delete", &group.id));
    Ok(Json(DeletedGroup { id: group.id.clone(), metadata: Metadata::of(&group), deleted_at }))
}
