//! A handler names everything that it needs in a [`Read`], and gets it in one round trip.

use std::collections::BTreeSet;

use super::legacy;
use crate::domain::group::Mode;
use crate::domain::id::{GroupId, Id};
use crate::domain::key::Prefix;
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

    pub fn legacy_receipt(self, request_id: Option<&str>) -> Self {
        self.with(request_id, legacy::receipt_address)
    }

    pub fn counter(self, group: &GroupId, slug: &str) -> Self {
        self.with([group], |workspace, group| Address::counter(workspace, group, slug))
    }
}
