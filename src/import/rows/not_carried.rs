//! What restricted each key in the old system, and does not here.

use std::collections::BTreeMap;
use std::rc::Rc;

use serde::{Serialize, Serializer};

use super::policy::KeyPolicy;
use super::row::{Row, RowLocation};
use crate::domain::restrictions::Restrictions;
use crate::import::heuristics::heading::PolicyField;

/// One entry for each row that loses anything. The kinds stay in the rows' shared terms.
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
    /// `held` is what the row's key is held to here.
    pub fn add(&mut self, row: &Row, enforced: &Restrictions) {
        let Some(policy) = &row.policy else { return };
        let limits: Box<[PolicyField]> = policy.limits_missing_from(enforced).collect();
        if !limits.is_empty() || !policy.not_carried.is_empty() {
            self.0.push(RowEntry { location: row.location, policy: policy.clone(), limits });
        }
    }

    /// For a restriction that the file states apart from the keys that it binds.
    pub fn add_standalone(&mut self, location: RowLocation, policy: Rc<KeyPolicy>) {
        self.0.push(RowEntry { location, policy, limits: Box::default() });
    }

    pub fn sort(&mut self) {
        self.0.sort_unstable_by_key(|entry| entry.location);
    }

    /// Whether any of it is a limit that Keyward could enforce.
    pub fn has_limits(&self) -> bool {
        self.0.iter().any(|entry| !entry.limits.is_empty())
    }

    /// How many rows lose each kind.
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
