//! What an instance remembers between requests. None of it can grant access: a hint only says what
//! to read, and a lost race only refuses.

use std::hash::Hash;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, PoisonError};

use lru::LruCache;

use super::dynamo::item::ItemKey;
use super::items::ledger::SHARDS;
use crate::domain::limits::{CounterScope, LostRace};

const MAX_ENTRIES: usize = 10_000;

#[derive(Default)]
pub struct InstanceCache {
    /// By a hash of a credential and a key: the groups and counters that the key last led to.
    pub hints: Lru<String, Vec<CounterScope>>,
    /// By counter: the last race for its room that this instance lost.
    pub(super) lost_races: Lru<ItemKey, LostRace>,
    pub(super) shard: Shard,
}

/// The shard that this instance records calls in. Transactions that add to one total conflict, so
/// each instance keeps to a shard of its own choosing, and chooses anew when it meets another there.
pub(super) struct Shard(AtomicU8);

impl Default for Shard {
    fn default() -> Self {
        Self(rand::random_range(0..SHARDS).into())
    }
}

impl Shard {
    pub fn get(&self) -> u8 {
        self.0.load(Relaxed)
    }

    /// To a random other one: two instances that both took the next would meet again.
    pub fn switch(&self) {
        self.0.store((self.get() + rand::random_range(1..SHARDS)) % SHARDS, Relaxed);
    }
}

pub struct Lru<K, V>(Mutex<LruCache<K, V>>);

impl<K: Hash + Eq, V> Default for Lru<K, V> {
    fn default() -> Self {
        // A bounded cache would allocate all its room during the cold start.
        Self(Mutex::new(LruCache::unbounded()))
    }
}

impl<K: Hash + Eq, V: Clone> Lru<K, V> {
    pub fn get(&self, key: &K) -> Option<V> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).get(key).cloned()
    }

    pub fn put(&self, key: K, value: V) {
        let mut entries = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        entries.put(key, value);
        if entries.len() > MAX_ENTRIES {
            entries.pop_lru();
        }
    }
}
