//! Writes to groups. Each holds only if what its checks relied on is unchanged.

use crate::domain::group::Group;
use crate::domain::id::{GroupId, Id};
use crate::domain::timestamp::Timestamp;
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::item::{Address, number, text};
use crate::store::dynamo::outcome::{Commit, Ending};
use crate::store::dynamo::write::Write;
use crate::store::handle::Store;
use crate::store::items::format::{self, Format};
use crate::store::items::read::Read;
use crate::store::items::tree::Tree;
use crate::store::items::{group, lifetime};

impl Store {
    /// `last_holder` is the dead group that had the external id, if any. `tree` has to be read
    /// before the ancestors that `group` was checked against.
    pub async fn create_group(
        &self,
        workspace: &Id,
        group: &Group,
        last_holder: Option<&GroupId>,
        tree: Option<&Tree>,
    ) -> Result<Commit, StoreError> {
        let claim = group::encode_claim(workspace, group)?;
        let claim = match last_holder {
            Some(holder) => Write::put(claim, "group_id = :holder").value(":holder", text(holder)),
            None => Write::create(claim),
        };
        let mut writes = vec![Write::create(group::encode(workspace, group)?), claim];
        if group.id.parent().is_none() {
            writes.push(Write::create(format::encode(
                Address::tree(&group.id),
                Format::Plain,
                &Tree::new(workspace),
            )?));
        } else if group.has_cascading_limits() {
            let tree = tree.ok_or_else(|| group::lost(&group.id.root()))?;
            writes.push(tree.count_create(group, group.created_at));
        }
        self.table.transact(writes).await
    }

    /// Replaces the revision that `group` was made from. `tree` is given if its cascading limits
    /// were checked, and has to be read before the groups that they were checked against.
    pub async fn update_group(
        &self,
        workspace: &Id,
        group: &Group,
        tree: Option<&Tree>,
        now: Timestamp,
    ) -> Result<Commit, StoreError> {
        let (mut item, id) = (group::encode(workspace, group)?, Id::random());
        item.insert("write_id".to_owned(), text(&id));
        item.insert("revision".to_owned(), number(group.revision + 1));
        let put = Write::put(item, "revision = :seen").value(":seen", number(group.revision));
        match tree {
            Some(tree) => self.table.transact(vec![put, tree.count_edit(group, now)]).await,
            None => lifetime::change(&self.table, &put, &id).await,
        }
    }

    /// One write ends the whole subtree, since every reader checks the ancestors.
    pub async fn delete_group(
        &self,
        workspace: &Id,
        id: &GroupId,
        now: Timestamp,
    ) -> Result<Ending, StoreError> {
        lifetime::end(&self.table, Address::group(workspace, id), "deleted_at", now).await
    }

    /// Whether `id` is a live group of some workspace other than `workspace`.
    pub async fn is_foreign_group(&self, workspace: &Id, id: &GroupId) -> Result<bool, StoreError> {
        let id = Some(id);
        match self.read(Read::new(workspace).tree(id)).await?.tree(id)? {
            Some(Tree { workspace: owner, .. }) if owner != *workspace => {
                Ok(self.read(Read::new(&owner).lineage(id)).await?.live_lineage(id)?.is_some())
            }
            _ => Ok(false),
        }
    }
}
