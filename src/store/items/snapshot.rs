//! The items that a [`Read`] found, as keys, groups and the rest.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::de::DeserializeOwned;

use super::group::{self, Claim, lost};
use super::read_set::Read;
use super::{counter, format};
use crate::domain::group::{Group, Lineage};
use crate::domain::id::{GroupId, Id};
use crate::domain::key::KeyRecord;
use crate::domain::limits::{Counter, Owner};
use crate::domain::prefix::Prefix;
use crate::domain::workspace::{Credential, Workspace};
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::item::{Address, Item};
use crate::store::dynamo::table::Table;

pub struct Snapshot {
    pub(in crate::store) workspace: Id,
    /// Every address that was read, with `None` where the table has no item.
    items: BTreeMap<Address, Option<Item>>,
}

impl Snapshot {
    pub(in crate::store) fn empty(read: &Read) -> Self {
        Self { workspace: read.workspace.clone(), items: BTreeMap::new() }
    }

    /// Adds what has not been read yet. That takes no round trip if there is none.
    pub(in crate::store) async fn extend(
        &mut self,
        table: &Table,
        Read { mut addresses, .. }: Read,
    ) -> Result<(), StoreError> {
        addresses.retain(|address| !self.items.contains_key(address));
        let mut found = table.get_all(addresses.iter().cloned()).await?;
        for address in addresses {
            let item = found.remove(&address);
            self.items.insert(address, item);
        }
        Ok(())
    }

    /// An item that nobody asked for is an error. Taken as absent, a counter would read as
    /// "nothing spent".
    pub(in crate::store) fn item(&self, address: &Address) -> Result<Option<&Item>, StoreError> {
        self.items.get(address).map(Option::as_ref).ok_or(StoreError::NotRead)
    }

    pub(in crate::store) fn get<T: DeserializeOwned>(
        &self,
        address: &Address,
    ) -> Result<Option<T>, StoreError> {
        self.item(address)?.cloned().map(format::decode).transpose()
    }

    pub fn workspace(&self) -> Result<Option<Workspace>, StoreError> {
        self.get(&Address::workspace(&self.workspace))
    }

    pub fn credential(&self, id: &Id) -> Result<Option<Credential>, StoreError> {
        self.get(&Address::credential(&self.workspace, id))
    }

    pub fn key(&self, prefix: Option<&Prefix>) -> Result<Option<KeyRecord>, StoreError> {
        prefix.map_or(Ok(None), |prefix| self.get(&Address::key(&self.workspace, prefix)))
    }

    pub fn claim(&self, external_id: &str) -> Result<Option<GroupId>, StoreError> {
        let claim: Option<Claim> = self.get(&Address::claim(&self.workspace, external_id))?;
        Ok(claim.map(|claim| claim.group_id))
    }

    pub fn counter(&self, owner: &Owner, slug: &str) -> Result<Counter, StoreError> {
        counter::decode(self.item(&Address::counter(&self.workspace, owner, slug))?)
    }

    fn group(&self, id: &GroupId) -> Result<Option<Arc<Group>>, StoreError> {
        let item = self.item(&Address::group(&self.workspace, id))?.cloned();
        Ok(item.map(group::decode).transpose()?.map(Arc::new))
    }

    /// Deleted groups too. A missing ancestor is an error: it must never read as "no limits".
    pub fn lineage(&self, id: Option<&GroupId>) -> Result<Option<Lineage>, StoreError> {
        let Some(group) = id.map(|id| self.group(id)).transpose()?.flatten() else {
            return Ok(None);
        };
        let ancestors =
            group.id.upward().skip(1).map(|id| self.group(&id)?.ok_or_else(|| lost(&id)));
        Ok(Some(Lineage { ancestors: ancestors.collect::<Result<_, _>>()?, group }))
    }

    pub fn live_lineage(&self, id: Option<&GroupId>) -> Result<Option<Lineage>, StoreError> {
        Ok(self.lineage(id)?.filter(Lineage::is_live))
    }

    /// For an id that another item holds, and that therefore has to be there.
    pub fn lineage_of(&self, id: &GroupId) -> Result<Lineage, StoreError> {
        self.lineage(Some(id))?.ok_or_else(|| lost(id))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_counter_that_was_never_read_is_an_error_and_one_that_is_absent_is_empty() {
        let (workspace, group) = (Id::random(), Owner::Group(GroupId::random_root()));
        let mut seen = Snapshot::empty(&Read::new(&workspace));
        assert!(matches!(seen.counter(&group, "model"), Err(StoreError::NotRead)));

        seen.items.insert(Address::counter(&workspace, &group, "model"), None);
        assert!(seen.counter(&group, "model").is_ok_and(|counter| counter.counts.is_empty()));
    }
}
