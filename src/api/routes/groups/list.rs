//! Lists groups, each parent right before its descendants.

use crate::api::context::RequestContext;
use crate::api::error::{ApiError, ApiResult};
use crate::api::pagination::{PageQuery, Pager};
use crate::domain::id::GroupId;
use crate::domain::workspace::Scope;
use crate::store::GroupScan;
use crate::wire::group::GroupView;
use crate::wire::json::Json;
use crate::wire::page::Page;

/// Deleted groups remain as tombstones, and skipping a long run of them could time out. After this
/// many queries the page ends early, with a cursor.
const MAX_QUERIES: usize = 20;

/// List groups
#[utoipa::path(
    get,
    path = "/v1/gateway/groups",
    operation_id = "list_groups",
    tag = "groups",
    params(
        ("external_entity_id" = Option<String>, Query, description = "Filters by external id"),
        PageQuery,
    ),
    responses((status = 200, description = "A page of groups", body = Page<GroupView>)),
)]
pub async fn list(context: RequestContext) -> ApiResult<Page<GroupView>> {
    let external_id = context.query("external_entity_id");
    let claimed = external_id.as_ref().ok().and_then(Option::as_deref);
    let (caller, snapshot) =
        context.authenticate(Scope::View, |read| read.external_id_claim(claimed)).await?;
    let mut pager = Pager::new(&context, format!("groups#{}", caller.workspace))?;

    if let Some(external_id) = external_id? {
        let id = snapshot.external_id_claim(&external_id)?;
        let groups = context.store().read(caller.read_set().lineage(id.as_ref())).await?;
        if let Some(lineage) = groups.live_lineage(id.as_ref())? {
            pager.try_push(lineage.group.id.as_str(), GroupView::of(&lineage));
        }
        return Ok(Json(pager.finish(false)));
    }

    let after = pager.start(|text| GroupId::parse(text).ok())?;
    let groups = context.store().read(caller.read_set().lineage(after.as_ref())).await?;
    let start = after.map(|id| groups.lineage(Some(&id))?.ok_or(ApiError::InvalidCursor));
    let mut scan =
        GroupScan::after(context.store(), &caller.workspace, start.transpose()?, pager.limit + 1);
    while let Some(lineage) = scan.next().await? {
        let position = lineage.group.id.as_str();
        let has_room = if lineage.is_live() {
            pager.try_push(position, GroupView::of(&lineage))
        } else {
            pager.skip_to(position);
            scan.queries() < MAX_QUERIES
        };
        if !has_room {
            return Ok(Json(pager.finish(true)));
        }
    }
    Ok(Json(pager.finish(false)))
}
