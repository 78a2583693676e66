//! The items that a [`ReadSet`] returned, with typed accessors.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::future::{try_join, try_join_all};
use serde::de::DeserializeOwned;

use super::credit::CreditRecord;
use super::group::{self, ExternalIdClaim, missing};
use super::idempotency::IdempotencyRecord;
use super::read_set::ReadSet;
use super::{account, counter, format, legacy};
use crate::domain::group::{Group, Lineage};
use crate::domain::id::{GroupId, Id};
use crate::domain::key::KeyRecord;
use crate::domain::limits::Counter;
use crate::domain::money::{Account, Credit};
use crate::domain::owner::CounterOwner;
use crate::domain::prefix::Prefix;
use crate::domain::time::Timestamp;
use crate::domain::workspace::{Credential, Workspace};
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::item::{Item, ItemKey};
use crate::store::dynamo::table::Table;

pub struct Snapshot {
    pub workspace: Id,
    /// Every key that was read, with `None` where the table has no item.
    items: BTreeMap<ItemKey, Option<Item>>,
    partitions: BTreeMap<String, Vec<Item>>,
}

impl Snapshot {
    pub(in crate::store) fn empty(read: &ReadSet) -> Self {
        Self {
            workspace: read.workspace.clone(),
            items: BTreeMap::new(),
            partitions: BTreeMap::new(),
        }
    }

    /// Reads the items that are not in the snapshot yet. If there are none, there is no round trip.
    pub(in crate::store) async fn extend(
        &mut self,
        table: &Table,
        ReadSet { mut item_keys, mut partitions, .. }: ReadSet,
    ) -> Result<(), StoreError> {
        item_keys.retain(|item_key| !self.items.contains_key(item_key));
        partitions.retain(|pk| !self.partitions.contains_key(pk));
        let queries = try_join_all(partitions.iter().map(|pk| table.partition(pk)));
        let (mut found, queried) =
            try_join(table.get_all(item_keys.iter().cloned()), queries).await?;
        self.partitions.extend(partitions.into_iter().zip(queried));
        for item_key in item_keys {
            let item = found.remove(&item_key);
            self.items.insert(item_key, item);
        }
        Ok(())
    }

    /// Accessing an item that was not read is an error. Treated as absent, a counter would appear
    /// unused.
    pub(in crate::store) fn item(&self, item_key: &ItemKey) -> Result<Option<&Item>, StoreError> {
        self.items.get(item_key).map(Option::as_ref).ok_or(StoreError::NotInSnapshot)
    }

    pub(in crate::store) fn get<T: DeserializeOwned>(
        &self,
        item_key: &ItemKey,
    ) -> Result<Option<T>, StoreError> {
        self.item(item_key)?.cloned().map(format::decode).transpose()
    }

    pub fn workspace(&self) -> Result<Option<Workspace>, StoreError> {
        self.get(&ItemKey::workspace(&self.workspace))
    }

    pub fn credential(&self, id: &Id) -> Result<Option<Credential>, StoreError> {
        self.get(&ItemKey::credential(&self.workspace, id))
    }

    pub fn key(&self, prefix: Option<&Prefix>) -> Result<Option<KeyRecord>, StoreError> {
        prefix.map_or(Ok(None), |prefix| self.get(&ItemKey::key(&self.workspace, prefix)))
    }

    pub fn external_id_claim(&self, external_id: &str) -> Result<Option<GroupId>, StoreError> {
        let claim: Option<ExternalIdClaim> =
            self.get(&ItemKey::external_id_claim(&self.workspace, external_id))?;
        Ok(claim.map(|claim| claim.group_id))
    }

    /// Whether 0.1, which deduplicated by `request_id` alone, has already counted this report.
    pub fn has_legacy_report(&self, request_id: &str, now: Timestamp) -> Result<bool, StoreError> {
        let item_key = legacy::idempotency_record_key(&self.workspace, request_id);
        let record = self.get::<IdempotencyRecord>(&item_key)?;
        Ok(record.is_some_and(|record| record.counted && record.is_valid_at(now)))
    }

    pub fn counter(&self, owner: &CounterOwner, slug: &str) -> Result<Counter, StoreError> {
        counter::decode(self.item(&ItemKey::counter(&self.workspace, owner, slug))?)
    }

    pub(in crate::store) fn account_items(
        &self,
        owner: &CounterOwner,
    ) -> Result<&[Item], StoreError> {
        let items = self.partitions.get(&ItemKey::account(&self.workspace, owner));
        items.map(Vec::as_slice).ok_or(StoreError::NotInSnapshot)
    }

    pub fn account(&self, owner: &CounterOwner) -> Result<Account, StoreError> {
        account::decode(self.account_items(owner)?)
    }

    pub fn credit(&self, id: &str) -> Result<Option<Credit>, StoreError> {
        let record: Option<CreditRecord> = self.get(&ItemKey::credit(&self.workspace, id))?;
        Ok(record.map(|record| record.credit))
    }

    fn group(&self, id: &GroupId) -> Result<Option<Arc<Group>>, StoreError> {
        let item = self.item(&ItemKey::group(&self.workspace, id))?.cloned();
        Ok(item.map(group::decode).transpose()?.map(Arc::new))
    }

    /// For an id that another item references, so that a missing group is an error.
    pub fn require_group(&self, id: &GroupId) -> Result<Arc<Group>, StoreError> {
        self.group(id)?.ok_or_else(|| missing(id))
    }

    /// Includes deleted groups. A missing ancestor or plan is an error, so that it cannot mean "no
    /// limits".
    pub fn lineage(&self, id: Option<&GroupId>) -> Result<Option<Lineage>, StoreError> {
        let Some(group) = id.map(|id| self.group(id)).transpose()?.flatten() else {
            return Ok(None);
        };
        let ancestors = group.id.self_and_ancestors().skip(1).map(|id| self.require_group(&id));
        let ancestors = ancestors.collect::<Result<_, _>>()?;
        Lineage::new(group, ancestors, |plan| self.require_group(plan)).map(Some)
    }

    pub fn live_lineage(&self, id: Option<&GroupId>) -> Result<Option<Lineage>, StoreError> {
        Ok(self.lineage(id)?.filter(Lineage::is_live))
    }

    /// Like [`Self::require_group`].
    pub fn require_lineage(&self, id: &GroupId) -> Result<Lineage, StoreError> {
        self.lineage(Some(id))?.ok_or_else(|| missing(id))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_counter_that_was_never_read_is_an_error_and_one_that_is_absent_is_empty() {
        let (workspace, group) = (Id::random(), CounterOwner::Group(GroupId::random_root()));
        let mut snapshot = Snapshot::empty(&ReadSet::new(&workspace));
        assert!(matches!(snapshot.counter(&group, "model"), Err(StoreError::NotInSnapshot)));

        snapshot.items.insert(ItemKey::counter(&workspace, &group, "model"), None);
        assert!(snapshot.counter(&group, "model").is_ok_and(|counter| counter.counts.is_empty()));
    }
}
