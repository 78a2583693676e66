//! The writes that create, update and tombstone a key, a group or a credential.
//!
//! Each stores a random write id, so that a retry can recognise its own earlier attempt.

use secrecy::ExposeSecret;

use super::format::Format;
use crate::domain::id::Id;
use crate::domain::secret;
use crate::domain::time::Timestamp;
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::item::{Item, ItemKey, number, text};
use crate::store::dynamo::outcome::{CommitOutcome, CreateOutcome, TombstoneOutcome};
use crate::store::dynamo::table::Table;
use crate::store::dynamo::write::Write;

pub async fn create(table: &Table, mut item: Item) -> Result<CreateOutcome, StoreError> {
    // A key's `create_id` signs its reservations, so it needs more entropy than an ordinary id.
    let id = secret::generate("");
    let id = id.expose_secret();
    item.insert("create_id".to_owned(), text(id));
    let is_applied = table.write(&Write::create(item)).await?.is_applied("create_id", id);
    Ok(if is_applied { CreateOutcome::Created } else { CreateOutcome::AlreadyExists })
}

/// Sends an optimistic write that stores `id` as its `write_id`.
pub async fn update(table: &Table, write: &Write, id: &Id) -> Result<CommitOutcome, StoreError> {
    let is_applied = table.write(write).await?.is_applied("write_id", id.as_str());
    Ok(if is_applied { CommitOutcome::Committed } else { CommitOutcome::Conflict })
}

/// Permanently sets `{verb}_at` to `now` and `{verb}_by` to any `credential`, and removes the item
/// from the list index. Every release rejects a tombstoned item, so its other restrictions no longer
/// matter and its format returns to 1.
pub async fn tombstone(
    table: &Table,
    item_key: ItemKey,
    verb: &str,
    credential: Option<&Id>,
    now: Timestamp,
) -> Result<TombstoneOutcome, StoreError> {
    let id = Id::random();
    let write = Write::update(
        item_key,
        "SET #ended = :now, #by = :by, end_id = :id, #format = :format REMOVE #list ADD revision :one",
        "attribute_exists(pk) AND attribute_not_exists(#ended)",
    )
    .name("#ended", &format!("{verb}_at"))
    .name("#by", &format!("{verb}_by"))
    .name("#list", "list")
    .name("#format", "format")
    .value(":format", Format::V1.value())
    .value(":now", text(now))
    .value(":by", serde_dynamo::to_attribute_value(credential)?)
    .value(":id", text(&id))
    .value(":one", number(1));
    let is_applied = table.write(&write).await?.is_applied("end_id", id.as_str());
    Ok(if is_applied { TombstoneOutcome::Tombstoned } else { TombstoneOutcome::NotLive })
}
