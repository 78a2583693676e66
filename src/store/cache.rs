//! Per-instance state that outlives a request. None of it can grant access: a hint only chooses
//! what to prefetch, and a lost race only rejects.

use std::hash::Hash;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, PoisonError};

use lru::LruCache;

use super::dynamo::item::ItemKey;
use super::items::ledger::SHARDS;
use crate::domain::id::GroupId;
use crate::domain::limits::{CounterScope, LostRace};

const MAX_ENTRIES: usize = 10_000;

#[derive(Default)]
pub struct InstanceCache {
    /// Prefetch hints, by a hash of credential and key: the groups and counters that the key last
    /// used.
    pub hints: Lru<String, Vec<CounterScope>>,
    /// A prefetch hint, by account: whether it had a budget when it was last verified.
    pub(super) has_budget: Lru<String, bool>,
    /// A prefetch hint, by group: the plan that it last had.
    pub(super) plans: Lru<ItemKey, GroupId>,
    /// By counter: the last race for capacity that this instance lost.
    pub(super) lost_races: Lru<ItemKey, LostRace>,
    pub(super) shard: CurrentShard,
}

/// The ledger shard that this instance writes to. Transactions on the same total conflict, so each
/// instance sticks to a random shard and switches after a conflict.
pub(super) struct CurrentShard(AtomicU8);

impl Default for CurrentShard {
    fn default() -> Self {
        Self(rand::random_range(0..SHARDS).into())
    }
}

impl CurrentShard {
    pub fn get(&self) -> u8 {
        self.0.load(Relaxed)
    }

    /// Picks another shard at random: two instances that both took the next one would collide
    /// again.
    pub fn switch(&self) {
        self.0.store((self.get() + rand::random_range(1..SHARDS)) % SHARDS, Relaxed);
    }
}

pub struct Lru<K, V>(Mutex<LruCache<K, V>>);

impl<K: Hash + Eq, V> Default for Lru<K, V> {
    fn default() -> Self {
        // A bounded `LruCache` would allocate its full capacity during the cold start.
        Self(Mutex::new(LruCache::unbounded()))
    }
}

impl<K: Hash + Eq, V: Clone> Lru<K, V> {
    pub fn get(&self, key: &K) -> Option<V> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).get(key).cloned()
    }

    pub fn remove(&self, key: &K) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).pop(key);
    }

    pub fn put(&self, key: K, value: V) {
        let mut entries = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        entries.put(key, value);
        if entries.len() > MAX_ENTRIES {
            entries.pop_lru();
        }
    }
}
