//! Writes to groups.

use crate::domain::group::Group;
use crate::domain::id::{GroupId, Id};
use crate::domain::time::Timestamp;
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::item::{Address, number, text};
use crate::store::dynamo::outcome::{Commit, Ending};
use crate::store::dynamo::write::Write;
use crate::store::handle::Store;
use crate::store::items::read_set::Read;
use crate::store::items::tree::{self, Tree};
use crate::store::items::{group, lifecycle};

impl Store {
    /// `last_holder` is the dead group that had the external id, if any.
    pub async fn create_group(
        &self,
        workspace: &Id,
        group: &Group,
        last_holder: Option<&GroupId>,
    ) -> Result<Commit, StoreError> {
        let claim = group::encode_claim(workspace, group)?;
        let claim = match last_holder {
            Some(holder) => Write::put(claim, "group_id = :holder").value(":holder", text(holder)),
            None => Write::create(claim),
        };
        let mut writes = vec![Write::create(group::encode(workspace, group)?), claim];
        if group.id.parent().is_none() {
            writes.push(Write::create(tree::encode(workspace, &group.id)?));
        }
        self.table.transact(writes).await
    }

    /// Replaces the revision that `group` was made from.
    pub async fn update_group(&self, workspace: &Id, group: &Group) -> Result<Commit, StoreError> {
        let (mut item, id) = (group::encode(workspace, group)?, Id::random());
        item.insert("write_id".to_owned(), text(&id));
        item.insert("revision".to_owned(), number(group.revision + 1));
        let put = Write::put(item, "revision = :seen").value(":seen", number(group.revision));
        lifecycle::change(&self.table, &put, &id).await
    }

    /// One write ends the whole subtree, since every reader checks the ancestors.
    pub async fn delete_group(
        &self,
        workspace: &Id,
        id: &GroupId,
        now: Timestamp,
    ) -> Result<Ending, StoreError> {
        lifecycle::end(&self.table, Address::group(workspace, id), "deleted_at", now).await
    }

    /// Whether `id` is a live group of some workspace other than `workspace`.
    pub async fn is_foreign_group(&self, workspace: &Id, id: &GroupId) -> Result<bool, StoreError> {
        match self.read(Read::new(workspace).tree(id)).await?.get(&Address::tree(id))? {
            Some(Tree { workspace: owner, .. }) if owner != *workspace => {
                let seen = self.read(Read::new(&owner).lineage(Some(id))).await?;
                Ok(seen.live_lineage(Some(id))?.is_some())
            }
            _ => Ok(false),
        }
    }
}
