//! Reads. A handler names everything it needs, and gets it in one consistent round trip.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use aws_sdk_dynamodb::types::KeysAndAttributes;
use serde::de::DeserializeOwned;

use crate::domain::credential::{Credential, Workspace};
use crate::domain::group::{Group, Mode};
use crate::domain::id::{GroupId, Id};
use crate::domain::key::Prefix;
use crate::domain::lineage::Lineage;
use crate::domain::meter::counter::Counter;
use crate::domain::record::KeyRecord;
use crate::domain::timestamp::Timestamp;
use crate::store::dynamo::backoff::Backoff;
use crate::store::dynamo::client::Store;
use crate::store::dynamo::error::StoreError;
use crate::store::items::address::{self as item, Address, Item};
use crate::store::items::counter as counter_item;
use crate::store::items::group::{Claim, decode_group};
use crate::store::items::tree::Tree;

const MAX_BATCH: usize = 100;

/// What to read from one workspace. A `None` stands for an id too malformed to exist.
pub struct Read {
    workspace: Id,
    addresses: BTreeSet<Address>,
}

impl Read {
    pub fn new(workspace: &Id) -> Self {
        Self { workspace: workspace.clone(), addresses: BTreeSet::new() }
    }

    fn with<T>(
        mut self,
        names: impl IntoIterator<Item = T>,
        address: impl Fn(&Id, T) -> Address,
    ) -> Self {
        self.addresses.extend(names.into_iter().map(|name| address(&self.workspace, name)));
        self
    }

    pub fn workspace(self) -> Self {
        self.with([()], |workspace, ()| Address::workspace(workspace))
    }

    pub fn credential(self, id: &Id) -> Self {
        self.with([id], Address::credential)
    }

    pub fn key<'a>(self, prefixes: impl IntoIterator<Item = &'a Prefix>) -> Self {
        self.with(prefixes, Address::key)
    }

    pub fn lineage(self, id: Option<&GroupId>) -> Self {
        let upward = id.into_iter().flat_map(GroupId::upward);
        self.with(upward, |workspace, id| Address::group(workspace, &id))
    }

    pub fn tree(self, member: Option<&GroupId>) -> Self {
        self.with(member, |_, member| Address::tree(member))
    }

    pub fn recent_groups(self, tree: Option<&Tree>, now: Timestamp) -> Self {
        let recent = tree.into_iter().flat_map(|tree| tree.recent(now));
        self.with(recent, |workspace, recent| Address::group(workspace, &recent.group))
    }

    pub fn claim(self, external_id: Option<&str>) -> Self {
        self.with(external_id, Address::claim)
    }

    /// A group's ancestors, and the counters for `slug` that a key in it can spend from.
    pub fn spending(self, group: &GroupId, mode: Mode, slug: Option<&str>) -> Self {
        let mut read = self.lineage(Some(group));
        if let Some(slug) = slug {
            for metered in mode.metered_groups(group) {
                read = read.counter(&metered, slug);
            }
        }
        read
    }

    pub fn former_report(self, request_id: Option<&str>) -> Self {
        self.with(request_id, Address::former_report)
    }

    pub(in crate::store) fn addresses(self, addresses: &[Address]) -> Self {
        self.with(addresses, |_, address| address.clone())
    }

    pub fn counter(self, group: &GroupId, slug: &str) -> Self {
        self.with([group], |workspace, group| Address::counter(workspace, group, slug))
    }
}

/// The items that a [`Read`] found.
pub struct Snapshot {
    pub(in crate::store) workspace: Id,
    asked: BTreeSet<Address>,
    items: BTreeMap<Address, Item>,
}

impl Snapshot {
    pub(in crate::store) fn get<T: DeserializeOwned>(
        &self,
        address: &Address,
    ) -> Result<Option<T>, StoreError> {
        self.items.get(address).cloned().map(item::decode).transpose()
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

    pub fn tree(&self, member: Option<&GroupId>) -> Result<Option<Tree>, StoreError> {
        member
            .and_then(|member| self.items.get(&Address::tree(member)))
            .map(Tree::decode)
            .transpose()
    }

    pub fn claim(&self, external_id: &str) -> Result<Option<GroupId>, StoreError> {
        let claim: Option<Claim> = self.get(&Address::claim(&self.workspace, external_id))?;
        Ok(claim.map(|claim| claim.group_id))
    }

    pub fn counter(&self, group: &GroupId, slug: &str) -> Result<Counter, StoreError> {
        counter_item::decode(self.items.get(&Address::counter(&self.workspace, group, slug)))
    }

    fn group(&self, id: &GroupId) -> Result<Option<Arc<Group>>, StoreError> {
        let item = self.items.get(&Address::group(&self.workspace, id)).cloned();
        Ok(item.map(decode_group).transpose()?.map(Arc::new))
    }

    /// Whether this shows every write that `tree` has counted. It has to cover the recent groups.
    pub fn has_caught_up_with(
        &self,
        tree: Option<&Tree>,
        now: Timestamp,
    ) -> Result<bool, StoreError> {
        // Another workspace's tree has no groups here to wait for.
        let tree = tree.filter(|tree| tree.workspace == self.workspace);
        for recent in tree.into_iter().flat_map(|tree| tree.recent(now)) {
            if self.group(&recent.group)?.is_none_or(|group| group.revision < recent.revision) {
                return Ok(false);
            }
        }
        Ok(true)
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

/// Groups are never removed from the table, so one that something refers to has to be there.
pub fn lost(id: &GroupId) -> StoreError {
    StoreError::Unreadable(format!("group {id} is missing from the table"))
}

impl Store {
    pub async fn read(&self, read: Read) -> Result<Snapshot, StoreError> {
        let items = self.get_all(read.addresses.iter().cloned()).await?;
        Ok(Snapshot { workspace: read.workspace, asked: read.addresses, items })
    }

    /// Adds what the snapshot has not been asked for yet. That takes no round trip if there is none.
    pub async fn extend(&self, seen: &mut Snapshot, mut read: Read) -> Result<(), StoreError> {
        read.addresses.retain(|address| !seen.asked.contains(address));
        let mut more = self.read(read).await?;
        seen.asked.append(&mut more.asked);
        seen.items.append(&mut more.items);
        Ok(())
    }

    /// Shows that the table can be read, and leaves a connection open.
    pub async fn ping(&self) -> Result<(), StoreError> {
        self.get_all([Address::health()]).await.map(drop)
    }

    async fn get_all(
        &self,
        addresses: impl IntoIterator<Item = Address>,
    ) -> Result<BTreeMap<Address, Item>, StoreError> {
        let mut wanted: Vec<Item> = addresses.into_iter().map(Address::into_key).collect();
        let mut found = BTreeMap::new();
        let mut backoff = Backoff::default();
        while !wanted.is_empty() {
            let keys = wanted.split_off(wanted.len().saturating_sub(MAX_BATCH));
            let batch = KeysAndAttributes::builder().set_keys(Some(keys)).consistent_read(true);
            let request = self.client.batch_get_item().request_items(&self.table, batch.build()?);
            let reply = request.send().await?;
            // One table was asked for, and the reply may name it by its name or by its ARN.
            let items = reply.responses.into_iter().flatten().flat_map(|(_, items)| items);
            found.extend(items.filter_map(|item| Some((Address::of(&item)?, item))));
            for (_, unprocessed) in reply.unprocessed_keys.into_iter().flatten() {
                wanted.extend(unprocessed.keys);
                backoff.wait().await?;
            }
        }
        Ok(found)
    }
}
