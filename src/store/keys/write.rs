//! Creates, changes, revokes and lists keys.

use crate::domain::id::{GroupId, Id};
use crate::domain::key::KeyRecord;
use crate::domain::prefix::Prefix;
use crate::domain::time::Timestamp;
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::item::Address;
use crate::store::dynamo::outcome::{Commit, Creation, Ending};
use crate::store::dynamo::write::Check;
use crate::store::handle::Store;
use crate::store::items::{format, key, lifecycle};

impl Store {
    /// One conditional put claims the prefix.
    pub async fn create_key(
        &self,
        workspace: &Id,
        record: &KeyRecord,
    ) -> Result<Creation, StoreError> {
        lifecycle::create(&self.table, key::encode(workspace, record)?).await
    }

    /// Replaces the revision that `record` was made from, in which it was in the group `was_in`.
    pub async fn update_key(
        &self,
        workspace: &Id,
        record: &KeyRecord,
        was_in: &GroupId,
    ) -> Result<Commit, StoreError> {
        let id = Id::random();
        let write = key::update(workspace, record, &id)?;
        if record.group_id == *was_in {
            return lifecycle::change(&self.table, &write, &id).await;
        }
        // A deletion ends a key without touching its item, so a move could otherwise undo it.
        let still_live = was_in.upward().map(|group| Check {
            address: Address::group(workspace, &group),
            condition: "attribute_exists(pk) AND attribute_not_exists(deleted_at)",
        });
        self.table.transact_if(vec![write], still_live.collect()).await
    }

    pub async fn revoke_key(
        &self,
        workspace: &Id,
        prefix: &Prefix,
        now: Timestamp,
    ) -> Result<Ending, StoreError> {
        lifecycle::end(&self.table, Address::key(workspace, prefix), "revoked_at", now).await
    }

    pub async fn list_keys(
        &self,
        workspace: &Id,
        group: &GroupId,
        after: Option<&Prefix>,
        most: usize,
    ) -> Result<Vec<KeyRecord>, StoreError> {
        let after = after.map(|prefix| Address::key(workspace, prefix));
        let items = self.table.list(key::list_name(workspace, group), after, most).await?;
        items.into_iter().map(format::decode).collect()
    }
}
