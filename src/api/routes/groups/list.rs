//! Lists groups, each parent right before its descendants.

use crate::api::context::Call;
use crate::api::error::{ApiError, Reply};
use crate::api::pagination::{PageQuery, Pager};
use crate::domain::id::GroupId;
use crate::domain::workspace::Scope;
use crate::store::Walk;
use crate::wire::group::GroupView;
use crate::wire::json::Json;
use crate::wire::page::Page;

/// Deleted groups stay in the table, and skipping a long run of them could outlast the request.
/// After this many queries the page ends early, and its cursor goes on from there.
const MAX_QUERIES: usize = 20;

/// List groups
#[utoipa::path(
    get,
    path = "/v1/gateway/groups",
    operation_id = "list_groups",
    tag = "groups",
    params(
        ("external_entity_id" = Option<String>, Query, description = "Only the group that has it"),
        PageQuery,
    ),
    responses((status = 200, description = "A page of groups", body = Page<GroupView>)),
)]
pub async fn list(call: Call) -> Reply<Page<GroupView>> {
    let external_id = call.query("external_entity_id");
    let claimed = external_id.as_ref().ok().and_then(Option::as_deref);
    let (caller, found) = call.authenticate(Scope::View, |read| read.claim(claimed)).await?;
    let mut pager = Pager::new(&call, format!("groups#{}", caller.workspace))?;

    if let Some(external_id) = external_id? {
        let id = found.claim(&external_id)?;
        let groups = call.store().read(caller.read().lineage(id.as_ref())).await?;
        if let Some(lineage) = groups.live_lineage(id.as_ref())? {
            pager.offer(lineage.group.id.as_str(), GroupView::of(&lineage));
        }
        return Ok(Json(pager.finish(false)));
    }

    let after = pager.start(|text| GroupId::parse(text).ok())?;
    let groups = call.store().read(caller.read().lineage(after.as_ref())).await?;
    let start = after.map(|id| groups.lineage(Some(&id))?.ok_or(ApiError::BadCursor));
    let mut walk =
        Walk::after(call.store(), &caller.workspace, start.transpose()?, pager.limit + 1);
    while let Some(lineage) = walk.next().await? {
        let position = lineage.group.id.as_str();
        let go_on = if lineage.is_live() {
            pager.offer(position, GroupView::of(&lineage))
        } else {
            pager.pass(position);
            walk.queries() < MAX_QUERIES
        };
        if !go_on {
            return Ok(Json(pager.finish(true)));
        }
    }
    Ok(Json(pager.finish(false)))
}
