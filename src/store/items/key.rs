//! A key's record as an item.

use super::format::{self, Format};
use crate::domain::id::{GroupId, Id};
use crate::domain::key::KeyRecord;
use crate::domain::time::Timestamp;
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::item::{Item, ItemKey, number, text};
use crate::store::dynamo::write::Write;

/// The index partition that lists a group's unrevoked keys.
pub fn list_name(workspace: &Id, group: &GroupId) -> String {
    format!("keys#{workspace}#{group}")
}

fn format_of(key: &KeyRecord) -> Format {
    if !key.restrictions.budgets.is_empty() {
        Format::V4
    } else if !key.restrictions.is_empty() {
        Format::V3
    } else if key.paused {
        Format::V2
    } else {
        Format::V1
    }
}

pub fn encode(workspace: &Id, key: &KeyRecord) -> Result<Item, StoreError> {
    let mut item = format::encode(ItemKey::key(workspace, &key.prefix), format_of(key), key)?;
    item.insert("list".to_owned(), text(list_name(workspace, &key.group_id)));
    Ok(item)
}

/// Sets every mutable field, if the item is still at the revision that `key` was read at.
pub fn update(workspace: &Id, key: &KeyRecord, id: &Id) -> Result<Write, StoreError> {
    let write = Write::update(
        ItemKey::key(workspace, &key.prefix),
        "SET #name = :name, expires_at = :expires_at, paused = :paused, #format = :format, \
             restrictions = :restrictions, group_id = :group, #mode = :mode, #list = :list, \
         write_id = :id ADD revision :one",
        "revision = :expected",
    )
    .name("#name", "name")
    .name("#format", "format")
    .name("#mode", "mode")
    .name("#list", "list")
    .value(":name", serde_dynamo::to_attribute_value(&key.name)?)
    .value(":expires_at", serde_dynamo::to_attribute_value(key.expires_at)?)
    .value(":paused", serde_dynamo::to_attribute_value(key.paused)?)
    .value(":restrictions", serde_dynamo::to_attribute_value(&key.restrictions)?)
    .value(":format", format_of(key).value())
    .value(":group", text(&key.group_id))
    .value(":mode", text(key.mode))
    .value(":list", text(list_name(workspace, &key.group_id)))
    .value(":id", text(id))
    .value(":one", number(1))
    .value(":expected", number(key.revision));
    Ok(write)
}

/// Sets only `last_used_at` and leaves `revision` alone, so it cannot conflict with an update. Of
/// concurrent calls that read the same old value, only the first succeeds.
pub fn record_use(workspace: &Id, key: &KeyRecord, now: Timestamp) -> Write {
    let item_key = ItemKey::key(workspace, &key.prefix);
    let update = |condition| Write::update(item_key, "SET last_used_at = :now", condition);
    let write = match key.last_used_at {
        None => update("attribute_exists(pk) AND attribute_not_exists(last_used_at)"),
        Some(previous) => update("last_used_at = :expected").value(":expected", text(previous)),
    };
    write.value(":now", text(now))
}
