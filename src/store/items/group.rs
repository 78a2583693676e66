//! A group as an item, and the item that keeps its external id unique.

use serde::{Deserialize, Serialize};

use super::format::{self, Format};
use crate::domain::group::{Group, Model, SlugSet};
use crate::domain::id::{GroupId, Id};
use crate::domain::limits::{Mode, Unit};
use crate::domain::money::Budget;
use crate::domain::time::Timestamp;
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::item::{Item, ItemKey, text_of};

#[derive(Serialize, Deserialize)]
struct GroupItem {
    #[serde(rename = "sk")]
    id: GroupId,
    name: Option<String>,
    external_entity_id: String,
    mode: Mode,
    /// JSON text, which is smaller on the wire and quicker to parse than nested attributes.
    models: String,
    /// Where 0.3 stores `models` if they have a monthly limit. It is read but never written.
    monthly_models: Option<String>,
    /// JSON text, like `models`.
    prices: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    budgets: Vec<Budget>,
    #[serde(default, skip_serializing_if = "SlugSet::is_empty")]
    dropped: SlugSet,
    plan_group_id: Option<GroupId>,
    #[serde(default, skip_serializing_if = "SlugSet::is_empty")]
    dropped_by_plan: SlugSet,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    paused: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    inherit_models: bool,
    created_at: Timestamp,
    deleted_at: Option<Timestamp>,
    deleted_by: Option<Id>,
    revision: u64,
}

fn corrupt_json(error: serde_json::Error) -> StoreError {
    StoreError::Corrupt(format!("a group's models or prices: {error}"))
}

pub fn encode(workspace: &Id, group: &Group) -> Result<Item, StoreError> {
    let mut limits = group.models.iter().flat_map(Model::limits);
    let has_money = !(group.prices.is_empty() && group.budgets.is_empty());
    let format = if has_money || group.depends_on_plans() {
        Format::V4
    } else if limits.any(|limit| limit.unit == Unit::Month) {
        Format::V3
    } else if group.paused || !group.dropped.is_empty() {
        Format::V2
    } else {
        Format::V1
    };
    let prices = (!group.prices.is_empty()).then(|| serde_json::to_string(&group.prices));
    let stored = GroupItem {
        id: group.id.clone(),
        name: group.name.clone(),
        external_entity_id: group.external_entity_id.clone(),
        mode: group.mode,
        models: serde_json::to_string(&group.models).map_err(corrupt_json)?,
        monthly_models: None,
        prices: prices.transpose().map_err(corrupt_json)?,
        budgets: group.budgets.clone(),
        dropped: group.dropped.clone(),
        plan_group_id: group.plan.clone(),
        dropped_by_plan: group.dropped_by_plan.clone(),
        paused: group.paused,
        inherit_models: group.inherits_models,
        created_at: group.created_at,
        deleted_at: group.deleted_at,
        deleted_by: group.deleted_by.clone(),
        revision: group.revision,
    };
    format::encode(ItemKey::group(workspace, &group.id), format, &stored)
}

pub fn decode(item: Item) -> Result<Group, StoreError> {
    let stored: GroupItem = format::decode(item)?;
    Ok(Group {
        id: stored.id,
        name: stored.name,
        external_entity_id: stored.external_entity_id,
        mode: stored.mode,
        models: serde_json::from_str(&stored.monthly_models.unwrap_or(stored.models))
            .map_err(corrupt_json)?,
        prices: serde_json::from_str(stored.prices.as_deref().unwrap_or("[]"))
            .map_err(corrupt_json)?,
        budgets: stored.budgets,
        dropped: stored.dropped,
        plan: stored.plan_group_id,
        dropped_by_plan: stored.dropped_by_plan,
        paused: stored.paused,
        inherits_models: stored.inherit_models,
        created_at: stored.created_at,
        deleted_at: stored.deleted_at,
        deleted_by: stored.deleted_by,
        revision: stored.revision,
    })
}

/// Reads only the plan's id, without the cost of decoding the item.
pub fn plan_of(item: &Item) -> Option<GroupId> {
    GroupId::parse(text_of(item, "plan_group_id")?).ok()
}

/// Groups are never physically deleted, so a dangling reference means corrupt data.
pub fn missing(id: &GroupId) -> StoreError {
    StoreError::Corrupt(format!("group {id} is missing from the table"))
}

/// A uniqueness constraint: the last group to use an external id. The id is free again once that
/// group is deleted.
#[derive(Serialize, Deserialize)]
pub struct ExternalIdClaim {
    pub group_id: GroupId,
}

pub fn encode_claim(workspace: &Id, group: &Group) -> Result<Item, StoreError> {
    let item_key = ItemKey::external_id_claim(workspace, &group.external_entity_id);
    format::encode(item_key, Format::V1, &ExternalIdClaim { group_id: group.id.clone() })
}
