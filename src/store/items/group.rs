//! A group as an item, and the item that keeps its external id unique.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::domain::group::{Group, Mode};
use crate::domain::id::{GroupId, Id};
use crate::domain::timestamp::Timestamp;
use crate::store::dynamo::error::StoreError;
use crate::store::items::address::{self as item, Address, Item};

#[derive(Serialize, Deserialize)]
struct GroupItem {
    #[serde(rename = "sk")]
    id: GroupId,
    name: Option<String>,
    external_entity_id: String,
    mode: Mode,
    /// JSON text, which is smaller on the wire and quicker to parse than nested attributes.
    models: String,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    dropped: BTreeSet<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    paused: bool,
    created_at: Timestamp,
    deleted_at: Option<Timestamp>,
    revision: u64,
}

fn unreadable_models(error: serde_json::Error) -> StoreError {
    StoreError::Unreadable(format!("a group's models: {error}"))
}

pub fn encode_group(workspace: &Id, group: &Group) -> Result<Item, StoreError> {
    let stored = GroupItem {
        id: group.id.clone(),
        name: group.name.clone(),
        external_entity_id: group.external_entity_id.clone(),
        mode: group.mode,
        models: serde_json::to_string(&group.models).map_err(unreadable_models)?,
        dropped: group.dropped.clone(),
        paused: group.paused,
        created_at: group.created_at,
        deleted_at: group.deleted_at,
        revision: group.revision,
    };
    let mut item = item::encode(Address::group(workspace, &group.id), &stored)?;
    item.insert("format".to_owned(), item::format(group.paused || !group.dropped.is_empty()));
    Ok(item)
}

pub fn decode_group(item: Item) -> Result<Group, StoreError> {
    let stored: GroupItem = item::decode(item)?;
    Ok(Group {
        id: stored.id,
        name: stored.name,
        external_entity_id: stored.external_entity_id,
        mode: stored.mode,
        models: serde_json::from_str(&stored.models).map_err(unreadable_models)?,
        dropped: stored.dropped,
        paused: stored.paused,
        created_at: stored.created_at,
        deleted_at: stored.deleted_at,
        revision: stored.revision,
    })
}

/// The last group to take an external id. The id is free if that group is no longer live.
#[derive(Serialize, Deserialize)]
pub struct Claim {
    pub group_id: GroupId,
}
