//! A handler declares the items that it needs in a [`ReadSet`], and gets them in one round trip.

use std::collections::BTreeSet;

use super::legacy;
use crate::domain::id::{GroupId, Id};
use crate::domain::limits::CounterScope;
use crate::domain::owner::CounterOwner;
use crate::domain::prefix::Prefix;
use crate::store::dynamo::item::ItemKey;

/// The items to read from one workspace. Pass `None` for a malformed id, which matches nothing.
pub struct ReadSet {
    pub(in crate::store) workspace: Id,
    pub(super) item_keys: BTreeSet<ItemKey>,
    /// The groups among `item_keys` whose plans are needed too.
    pub(in crate::store) lineage_groups: Vec<GroupId>,
    /// Each takes a query of its own, sent concurrently with the batch.
    pub(super) partitions: BTreeSet<String>,
}

impl ReadSet {
    pub fn new(workspace: &Id) -> Self {
        Self {
            workspace: workspace.clone(),
            item_keys: BTreeSet::new(),
            lineage_groups: Vec::new(),
            partitions: BTreeSet::new(),
        }
    }

    fn with<T>(
        mut self,
        names: impl IntoIterator<Item = T>,
        item_key: impl Fn(&Id, T) -> ItemKey,
    ) -> Self {
        self.item_keys.extend(names.into_iter().map(|name| item_key(&self.workspace, name)));
        self
    }

    pub fn workspace(self) -> Self {
        self.with([()], |workspace, ()| ItemKey::workspace(workspace))
    }

    pub fn credential(self, id: &Id) -> Self {
        self.with([id], ItemKey::credential)
    }

    pub fn key<'a>(self, prefixes: impl IntoIterator<Item = &'a Prefix>) -> Self {
        self.with(prefixes, ItemKey::key)
    }

    /// The group, its ancestors, and their plans.
    pub fn lineage(mut self, id: Option<&GroupId>) -> Self {
        let ids = Vec::from_iter(id.into_iter().flat_map(GroupId::self_and_ancestors));
        self.lineage_groups.extend_from_slice(&ids);
        self.groups(&ids)
    }

    /// Only these groups' own items.
    pub(in crate::store) fn groups<'a>(self, ids: impl IntoIterator<Item = &'a GroupId>) -> Self {
        self.with(ids, ItemKey::group)
    }

    pub(in crate::store) fn tree(self, member: &GroupId) -> Self {
        self.with([member], |_, member| ItemKey::tree(member))
    }

    pub fn external_id_claim(self, external_id: Option<&str>) -> Self {
        self.with(external_id, ItemKey::external_id_claim)
    }

    /// The scope's groups and, with a slug, the counters that a call can be charged to.
    pub fn groups_and_counters(
        self,
        CounterScope { group, mode, keys, .. }: &CounterScope,
        slug: Option<&str>,
    ) -> Self {
        let read = self.lineage(Some(group));
        let Some(slug) = slug else { return read };
        let owners =
            mode.metered_groups(group).into_iter().map(CounterOwner::Group).chain(keys.clone());
        owners.fold(read, |read, owner| read.counter(&owner, slug))
    }

    pub fn legacy_idempotency_record(self, request_id: Option<&str>) -> Self {
        self.with(request_id, legacy::idempotency_record_key)
    }

    pub fn accounts<'a>(mut self, owners: impl IntoIterator<Item = &'a CounterOwner>) -> Self {
        let partitions = owners.into_iter().map(|owner| ItemKey::account(&self.workspace, owner));
        self.partitions.extend(partitions);
        self
    }

    pub fn credit(self, id: Option<&str>) -> Self {
        self.with(id, ItemKey::credit)
    }

    pub fn counter(self, owner: &CounterOwner, slug: &str) -> Self {
        self.with([owner], |workspace, owner| ItemKey::counter(workspace, owner, slug))
    }
}
