//! Creates, updates, revokes and lists keys.

use crate::domain::id::{GroupId, Id};
use crate::domain::key::KeyRecord;
use crate::domain::prefix::Prefix;
use crate::domain::time::Timestamp;
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::item::ItemKey;
use crate::store::dynamo::outcome::{CommitOutcome, CreateOutcome, TombstoneOutcome};
use crate::store::dynamo::write::ConditionCheck;
use crate::store::handle::Store;
use crate::store::items::{format, key, lifecycle};

impl Store {
    /// One conditional put claims the prefix.
    pub async fn create_key(
        &self,
        workspace: &Id,
        record: &KeyRecord,
    ) -> Result<CreateOutcome, StoreError> {
        lifecycle::create(&self.table, key::encode(workspace, record)?).await
    }

    /// Succeeds only if the stored revision is still the one that `record` was read at.
    pub async fn update_key(
        &self,
        workspace: &Id,
        record: &KeyRecord,
        previous_group: &GroupId,
    ) -> Result<CommitOutcome, StoreError> {
        let id = Id::random();
        let write = key::update(workspace, record, &id)?;
        if record.group_id == *previous_group {
            return lifecycle::update(&self.table, &write, &id).await;
        }
        // Deleting a group revokes its keys without writing to them, so a move could otherwise undo
        // it.
        let still_live = previous_group.self_and_ancestors().map(|group| ConditionCheck {
            item_key: ItemKey::group(workspace, &group),
            condition: "attribute_exists(pk) AND attribute_not_exists(deleted_at)",
        });
        self.table.transact_if(vec![write], still_live.collect()).await
    }

    pub async fn revoke_key(
        &self,
        workspace: &Id,
        prefix: &Prefix,
        credential: &Id,
        now: Timestamp,
    ) -> Result<TombstoneOutcome, StoreError> {
        let item_key = ItemKey::key(workspace, prefix);
        lifecycle::tombstone(&self.table, item_key, "revoked", Some(credential), now).await
    }

    pub async fn list_keys(
        &self,
        workspace: &Id,
        group: &GroupId,
        after: Option<&Prefix>,
        limit: usize,
    ) -> Result<Vec<KeyRecord>, StoreError> {
        let after = after.map(|prefix| ItemKey::key(workspace, prefix));
        let items = self.table.list(key::list_name(workspace, group), after, limit).await?;
        items.into_iter().map(format::decode).collect()
    }
}
