//! `GET /v1/gateway/groups/{id}/usage`: a group's usage against its daily and monthly limits.

use std::collections::BTreeMap;

use crate::api::context::RequestContext;
use crate::api::error::ApiResult;
use crate::domain::group::Lineage;
use crate::domain::limits::{Limit, Window};
use crate::domain::owner::CounterOwner;
use crate::domain::workspace::Scope;
use crate::wire::json::Json;
use crate::wire::usage::{GroupUsage, LimitUsage};

/// The nearest usage limit of each type and unit, and the owner of its counter.
fn nearest_usage_limits(lineage: &Lineage, slug: &str) -> Vec<(CounterOwner, Limit)> {
    let mut nearest: Vec<(CounterOwner, Limit)> = Vec::new();
    for level in lineage.levels(slug, |limit| !limit.unit.is_rate()) {
        for limit in level.limits.iter().map(|effective| effective.limit) {
            if !nearest.iter().any(|(_, nearer)| nearer.has_same_dimension(&limit)) {
                nearest.push((level.owner.clone(), limit));
            }
        }
    }
    nearest
}

/// Get a group's usage today and this month
#[utoipa::path(
    get,
    path = "/v1/gateway/groups/{group_id}/usage",
    operation_id = "get_usage",
    tag = "groups",
    responses((status = 200, description = "The usage", body = GroupUsage)),
)]
pub async fn show(context: RequestContext) -> ApiResult<GroupUsage> {
    let (caller, lineage) = context.authorize_group(Scope::View).await?;
    let mut limits = Vec::new();
    for slug in lineage.slugs() {
        limits.extend(nearest_usage_limits(&lineage, slug).into_iter().map(|limit| (slug, limit)));
    }
    let read =
        limits.iter().fold(caller.read_set(), |read, (slug, (owner, _))| read.counter(owner, slug));
    let counters = context.store().read(read).await?;

    let mut usage: BTreeMap<String, Vec<LimitUsage>> = BTreeMap::new();
    for (slug, (owner, Limit { kind, unit, threshold })) in limits {
        let counter = counters.counter(&owner, slug)?;
        let window = Window::at(kind, unit, counter.time(context.now()));
        let count = counter.counts.get(&window);
        let current_usage = count.map(|&count| count.try_into().unwrap_or(u64::MAX));
        let reset_at = count.map(|_| window.end());
        let entry = LimitUsage { kind, unit, threshold, current_usage, reset_at };
        usage.entry(slug.to_owned()).or_default().push(entry);
    }
    Ok(Json(GroupUsage { customer_id: lineage.group.external_entity_id.clone(), usage }))
}
