//! What an instance remembers between requests. None of it can grant access: a hint only says what
//! to read, and a loss only refuses.

use std::hash::Hash;
use std::sync::{Mutex, PoisonError};

use lru::LruCache;

use crate::domain::group::{Limit, Mode};
use crate::domain::id::GroupId;
use crate::domain::timestamp::Timestamp;
use crate::store::items::address::Address;

const MOST_ENTRIES: usize = 10_000;

#[derive(Default)]
pub struct Memory {
    /// By a hash of a credential and a key: the groups that the key was last seen in.
    pub hints: Recent<String, Vec<(GroupId, Mode)>>,
    pub(in crate::store) losses: Recent<Address, Loss>,
}

/// A race for the last room under a rate limit, which this instance lost.
#[derive(Clone)]
pub(in crate::store) struct Loss {
    pub at: Timestamp,
    pub limit: Limit,
    pub need: u64,
    /// The bucket's, which only a refund lowers.
    pub total: i128,
}

pub struct Recent<K, V>(Mutex<LruCache<K, V>>);

impl<K: Hash + Eq, V> Default for Recent<K, V> {
    fn default() -> Self {
        // A bounded cache would allocate all its room during the cold start.
        Self(Mutex::new(LruCache::unbounded()))
    }
}

impl<K: Hash + Eq, V: Clone> Recent<K, V> {
    pub fn get(&self, key: &K) -> Option<V> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).get(key).cloned()
    }

    pub fn put(&self, key: K, value: V) {
        let mut entries = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        entries.put(key, value);
        if entries.len() > MOST_ENTRIES {
            entries.pop_lru();
        }
    }
}
