//! Writes to groups.

use crate::domain::group::Group;
use crate::domain::id::{GroupId, Id};
use crate::domain::time::Timestamp;
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::item::{ItemKey, number, text};
use crate::store::dynamo::outcome::{CommitOutcome, TombstoneOutcome};
use crate::store::dynamo::write::{ConditionCheck, Write};
use crate::store::handle::Store;
use crate::store::items::read_set::ReadSet;
use crate::store::items::tree::{self, Tree};
use crate::store::items::{group, lifecycle};

/// The group that last claimed an external id.
#[derive(Clone, Copy)]
pub enum PreviousClaim<'a> {
    None,
    Deleted(&'a GroupId),
    /// Either the transaction that creates it is not fully visible yet, or the table was restored to
    /// a point in the middle of that transaction.
    Missing(&'a GroupId),
}

impl Store {
    pub async fn create_group(
        &self,
        workspace: &Id,
        group: &Group,
        previous: PreviousClaim<'_>,
    ) -> Result<CommitOutcome, StoreError> {
        let claim = group::encode_claim(workspace, group)?;
        let claim = match previous {
            PreviousClaim::None => Write::create(claim),
            PreviousClaim::Deleted(holder) | PreviousClaim::Missing(holder) => {
                Write::put(claim, "group_id = :holder").value(":holder", text(holder))
            }
        };
        let mut checks = Vec::new();
        if let PreviousClaim::Missing(holder) = previous {
            // Unlike a plain read, this conflicts with a transaction that is still in progress.
            let item_key = ItemKey::group(workspace, holder);
            checks.push(ConditionCheck { item_key, condition: "attribute_not_exists(pk)" });
        }
        let mut writes = vec![Write::create(group::encode(workspace, group)?), claim];
        if group.id.parent().is_none() {
            writes.push(Write::create(tree::encode(workspace, &group.id)?));
        }
        self.table.transact_if(writes, checks).await
    }

    /// Succeeds only if the stored revision is still `expected_revision`.
    pub async fn update_group(
        &self,
        workspace: &Id,
        group: &Group,
        expected_revision: u64,
    ) -> Result<CommitOutcome, StoreError> {
        let (mut item, id) = (group::encode(workspace, group)?, Id::random());
        item.insert("write_id".to_owned(), text(&id));
        let put =
            Write::put(item, "revision = :expected").value(":expected", number(expected_revision));
        lifecycle::update(&self.table, &put, &id).await
    }

    /// One tombstone deletes the whole subtree, since every reader checks the ancestors.
    pub async fn delete_group(
        &self,
        workspace: &Id,
        id: &GroupId,
        credential: &Id,
        now: Timestamp,
    ) -> Result<TombstoneOutcome, StoreError> {
        let item_key = ItemKey::group(workspace, id);
        lifecycle::tombstone(&self.table, item_key, "deleted", Some(credential), now).await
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
