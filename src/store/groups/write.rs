//! Writes to groups.

use crate::domain::group::Group;
use crate::domain::id::{GroupId, Id};
use crate::domain::time::Timestamp;
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::item::{ItemKey, number, text};
use crate::store::dynamo::outcome::{CommitOutcome, TombstoneOutcome};
use crate::store::dynamo::write::Write;
use crate::store::handle::Store;
use crate::store::items::read_set::ReadSet;
use crate::store::items::tree::{self, Tree};
use crate::store::items::{group, lifecycle};

impl Store {
    /// `previous_owner` is the deleted group that had the external id, if any.
    pub async fn create_group(
        &self,
        workspace: &Id,
        group: &Group,
        previous_owner: Option<&GroupId>,
    ) -> Result<CommitOutcome, StoreError> {
        let claim = group::encode_claim(workspace, group)?;
        let claim = match previous_owner {
            Some(holder) => Write::put(claim, "group_id = :holder").value(":holder", text(holder)),
            None => Write::create(claim),
        };
        let mut writes = vec![Write::create(group::encode(workspace, group)?), claim];
        if group.id.parent().is_none() {
            writes.push(Write::create(tree::encode(workspace, &group.id)?));
        }
        self.table.transact(writes).await
    }

    /// Succeeds only if the stored revision is still the one that `group` was read at.
    pub async fn update_group(
        &self,
        workspace: &Id,
        group: &Group,
    ) -> Result<CommitOutcome, StoreError> {
        let (mut item, id) = (group::encode(workspace, group)?, Id::random());
        item.insert("write_id".to_owned(), text(&id));
        item.insert("revision".to_owned(), number(group.revision + 1));
        let put =
            Write::put(item, "revision = :expected").value(":expected", number(group.revision));
        lifecycle::update(&self.table, &put, &id).await
    }

    /// One tombstone deletes the whole subtree, since every reader checks the ancestors.
    pub async fn delete_group(
        &self,
        workspace: &Id,
        id: &GroupId,
        now: Timestamp,
    ) -> Result<TombstoneOutcome, StoreError> {
        lifecycle::tombstone(&self.table, ItemKey::group(workspace, id), "deleted_at", now).await
    }

    /// Whether `id` is a live group of some workspace other than `workspace`.
    pub async fn is_foreign_group(&self, workspace: &Id, id: &GroupId) -> Result<bool, StoreError> {
        match self.read(ReadSet::new(workspace).tree(id)).await?.get(&ItemKey::tree(id))? {
            Some(Tree { workspace: owner, .. }) if owner != *workspace => {
                let snapshot = self.read(ReadSet::new(&owner).lineage(Some(id))).await?;
                Ok(snapshot.live_lineage(Some(id))?.is_some())
            }
            _ => Ok(false),
        }
    }
}
