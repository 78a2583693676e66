//! Customer keys. An item is never removed, so a revoked prefix stays taken.

use crate::domain::id::{GroupId, Id};
use crate::domain::key::Prefix;
use crate::domain::record::KeyRecord;
use crate::domain::timestamp::Timestamp;
use crate::store::dynamo::client::Store;
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::outcome::{Commit, Creation, Ending};
use crate::store::dynamo::write::{Check, Write};
use crate::store::items::address::{self as item, Address, number, text};

fn list_name(workspace: &Id, group: &GroupId) -> String {
    format!("keys#{workspace}#{group}")
}

impl Store {
    /// One conditional put claims the prefix.
    pub async fn create_key(
        &self,
        workspace: &Id,
        key: &KeyRecord,
    ) -> Result<Creation, StoreError> {
        let mut item = item::encode(Address::key(workspace, &key.prefix), key)?;
        item.insert("list".to_owned(), text(list_name(workspace, &key.group_id)));
        item.insert("format".to_owned(), item::format(key.paused));
        self.create(item).await
    }

    /// Replaces the revision that `key` was made from, in which it was in the group `was_in`.
    pub async fn update_key(
        &self,
        workspace: &Id,
        key: &KeyRecord,
        was_in: &GroupId,
    ) -> Result<Commit, StoreError> {
        let id = Id::random();
        let write = Write::update(
            Address::key(workspace, &key.prefix),
            "SET #name = :name, expires_at = :expires_at, paused = :paused, #format = :format, \
             group_id = :group, #mode = :mode, #list = :list, write_id = :id ADD revision :one",
            "revision = :seen",
        )
        .name("#name", "name")
        .name("#format", "format")
        .name("#mode", "mode")
        .name("#list", "list")
        .value(":name", serde_dynamo::to_attribute_value(&key.name)?)
        .value(":expires_at", serde_dynamo::to_attribute_value(key.expires_at)?)
        .value(":paused", serde_dynamo::to_attribute_value(key.paused)?)
        .value(":format", item::format(key.paused))
        .value(":group", text(&key.group_id))
        .value(":mode", text(key.mode))
        .value(":list", text(list_name(workspace, &key.group_id)))
        .value(":id", text(&id))
        .value(":one", number(1))
        .value(":seen", number(key.revision));
        if key.group_id == *was_in {
            return self.commit(&write, &id).await;
        }
        // A deletion ends a key without touching its item, so a move could otherwise undo it.
        let still_live = was_in.upward().map(|group| Check {
            address: Address::group(workspace, &group),
            condition: "attribute_exists(pk) AND attribute_not_exists(deleted_at)",
        });
        self.transact_if(vec![write], still_live.collect()).await
    }

    pub async fn revoke_key(
        &self,
        workspace: &Id,
        prefix: &Prefix,
        now: Timestamp,
    ) -> Result<Ending, StoreError> {
        self.end(Address::key(workspace, prefix), "revoked_at", now).await
    }

    pub async fn list_keys(
        &self,
        workspace: &Id,
        group: &GroupId,
        after: Option<&Prefix>,
        most: usize,
    ) -> Result<Vec<KeyRecord>, StoreError> {
        let after = after.map(|prefix| Address::key(workspace, prefix));
        self.list(list_name(workspace, group), after, most).await
    }
}
