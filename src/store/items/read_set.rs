//! A handler names everything that it needs in a [`Read`], and gets it in one round trip.

use std::collections::BTreeSet;

use super::legacy;
use crate::domain::id::{GroupId, Id};
use crate::domain::limits::{Owner, Spender};
use crate::domain::prefix::Prefix;
use crate::store::dynamo::item::Address;

/// What to read from one workspace. A `None` stands for an id too malformed to exist.
pub struct Read {
    pub(super) workspace: Id,
    pub(super) addresses: BTreeSet<Address>,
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

    pub(in crate::store) fn tree(self, member: &GroupId) -> Self {
        self.with([member], |_, member| Address::tree(member))
    }

    pub fn claim(self, external_id: Option<&str>) -> Self {
        self.with(external_id, Address::claim)
    }

    /// A key's groups, and with a slug the counters that it can spend from.
    pub fn spending(self, Spender { group, mode, keys }: &Spender, slug: Option<&str>) -> Self {
        let read = self.lineage(Some(group));
        let Some(slug) = slug else { return read };
        let owners = mode.metered_groups(group).into_iter().map(Owner::Group).chain(keys.clone());
        owners.fold(read, |read, owner| read.counter(&owner, slug))
    }

    pub fn legacy_receipt(self, request_id: Option<&str>) -> Self {
        self.with(request_id, legacy::receipt_address)
    }

    pub fn counter(self, owner: &Owner, slug: &str) -> Self {
        self.with([owner], |workspace, owner| Address::counter(workspace, owner, slug))
    }
}
