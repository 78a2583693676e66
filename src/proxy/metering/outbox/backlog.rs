//! Backpressure: a customer with too many undelivered reports gets no new calls, which would
//! otherwise be served without being billed.
//!
//! The limit applies at admission. The report of a call that was admitted is always accepted, so open
//! calls can exceed it.

use std::num::NonZeroUsize;

use lru::LruCache;
use secrecy::{ExposeSecret, SecretString};

use super::bulkhead::Bulkhead;
use crate::domain::id::GroupId;
use crate::domain::secret::sha256_hex;
use crate::proxy::telemetry::metrics::METRICS;

const MAX_REJECTED_KEYS: NonZeroUsize = NonZeroUsize::new(50_000).unwrap();

pub struct Backlog {
    reports: Bulkhead,
    /// The group of each rejected key, by the key's hash. Only a verdict names a key's group, but a
    /// verdict also reserves tokens, and releasing them takes yet another report. So a key that was
    /// rejected once is rejected again before it is verified.
    rejected_keys: LruCache<String, GroupId>,
}

impl Backlog {
    pub fn new(capacity: usize) -> Self {
        Self {
            reports: Bulkhead::new(capacity),
            rejected_keys: LruCache::sparse(MAX_REJECTED_KEYS),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.reports.used() == 0
    }

    pub fn add(&mut self, group: &GroupId) {
        self.reports.add(group);
        METRICS.reports_waiting.inc();
    }

    pub fn remove(&mut self, group: &GroupId) {
        self.reports.remove(group);
        METRICS.reports_waiting.dec();
        if self.is_empty() {
            self.rejected_keys.clear();
        }
    }

    /// Whether a call with this key may proceed. `group` is `None` before it has been verified.
    pub fn admits(&mut self, key: &SecretString, group: Option<&GroupId>) -> bool {
        let hash = || sha256_hex(key.expose_secret());
        match group {
            Some(group) if self.reports.has_capacity_for(group) => true,
            Some(group) => {
                self.rejected_keys.put(hash(), group.clone());
                false
            }
            None if self.rejected_keys.is_empty() => true,
            None => self
                .rejected_keys
                .get(&hash())
                .is_none_or(|group| self.reports.has_capacity_for(group)),
        }
    }
}
