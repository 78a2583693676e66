//! Lists the restrictions that keys had in the source system but will not have in Keyward.

use std::collections::BTreeMap;
use std::rc::Rc;

use serde::{Serialize, Serializer};

use super::policy::{Enforced, KeyPolicy};
use super::row::{Row, RowLocation};
use crate::import::heuristics::heading::PolicyField;

/// One entry per row that loses a restriction. The descriptions stay in the row's policy.
#[derive(Default)]
pub struct NotCarried(Vec<RowEntry>);

struct RowEntry {
    location: RowLocation,
    policy: Rc<KeyPolicy>,
    limits: Box<[PolicyField]>,
}

#[derive(Serialize)]
struct NotCarriedItem<'a> {
    #[serde(flatten)]
    location: RowLocation,
    what: &'a str,
}

impl NotCarried {
    pub fn add(&mut self, row: &Row, enforced: &Enforced) {
        let Some(policy) = &row.policy else { return };
        let limits: Box<[PolicyField]> = policy.limits_missing_from(enforced).collect();
        if !limits.is_empty() || !policy.not_carried.is_empty() {
            self.0.push(RowEntry { location: row.location, policy: policy.clone(), limits });
        }
    }

    /// Adds a restriction that the export declares separately from the keys it applies to.
    pub fn add_standalone(&mut self, location: RowLocation, policy: Rc<KeyPolicy>) {
        self.0.push(RowEntry { location, policy, limits: Box::default() });
    }

    pub fn sort(&mut self) {
        self.0.sort_unstable_by_key(|entry| entry.location);
    }

    /// The restrictions that Keyward could enforce, once per row that loses them.
    pub fn enforceable(&self) -> impl Iterator<Item = PolicyField> {
        self.0.iter().flat_map(|entry| &entry.limits).copied()
    }

    /// Counts the rows that lose each kind of restriction.
    pub fn by_kind(&self) -> BTreeMap<&str, usize> {
        let mut counts = BTreeMap::new();
        self.items().for_each(|item| *counts.entry(item.what).or_default() += 1);
        counts
    }

    fn items(&self) -> impl Iterator<Item = NotCarriedItem<'_>> {
        self.0.iter().flat_map(|RowEntry { location, policy, limits }| {
            let others = policy.not_carried.iter().map(String::as_str);
            let limits = limits.iter().map(|limit| limit.name());
            let limits = limits.filter(|name| !policy.not_carried.iter().any(|kind| kind == name));
            others
                .chain(limits.map(|name| name as &str))
                .map(|what| NotCarriedItem { location: *location, what })
        })
    }
}

impl Serialize for NotCarried {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.items())
    }
}
