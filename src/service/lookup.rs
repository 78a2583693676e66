//! Finds the records that a presented key matches.
//!
//! Latency is dominated by DynamoDB round trips, and which groups and counters to read is known only
//! once the key has been read. So each instance caches a prefetch hint, the groups that the key led
//! to last time, and reads them in the same batch as the key. A second round trip is needed only if
//! the key is new to this instance or has moved.

use secrecy::{ExposeSecret, SecretString};

use crate::domain::key::{Fingerprint, KeyRecord};
use crate::domain::limits::CounterScope;
use crate::domain::secret::sha256_hex;
use crate::store::{ReadSet, Snapshot, Store, StoreError};

/// A lookup in two steps, so that the caller can batch its own reads with the key's.
pub struct KeyLookup<'a> {
    store: &'a Store,
    candidates: Vec<Fingerprint>,
    hint_key: Option<String>,
    hint: Vec<CounterScope>,
}

pub struct KeyMatch {
    /// Empty for an unknown key. A key matches several records if it was both registered and
    /// adopted, or adopted under several schemes. It is charged to the group of the first.
    pub records: Vec<KeyRecord>,
    pub snapshot: Snapshot,
}

impl<'a> KeyLookup<'a> {
    /// Hints are partitioned by `credential`. The batch is read before the credential is checked,
    /// and a hint makes it slower, so a shared hint would be a timing oracle for a key's existence.
    pub fn new(
        store: &'a Store,
        key: Option<&SecretString>,
        credential: Option<&SecretString>,
    ) -> Self {
        let candidates = key.map(Fingerprint::all_of).unwrap_or_default();
        let hint_key = credential.zip(candidates.first()).map(|(credential, candidate)| {
            sha256_hex(&format!("{}{}", candidate.hash.hex(), credential.expose_secret()))
        });
        let hint = hint_key.as_ref().and_then(|key| store.cache.hints.get(key)).unwrap_or_default();
        Self { store, candidates, hint_key, hint }
    }

    /// Adds every record that the key could match, and the hinted groups and counters.
    pub fn reads(&self, reads: ReadSet, slug: Option<&str>) -> ReadSet {
        let reads = reads.key(self.candidates.iter().map(|candidate| &candidate.prefix));
        self.hint.iter().fold(reads, |reads, scope| reads.groups_and_counters(scope, slug))
    }

    /// Like [`Self::reads`], and with a model also the hinted accounts, which only a verify needs.
    pub fn verify_reads(&self, reads: ReadSet, slug: Option<&str>) -> ReadSet {
        let scopes = self.hint.iter().filter(|_| slug.is_some());
        scopes.fold(self.reads(reads, slug), |reads, scope| {
            self.store.prefetch_accounts(reads, scope)
        })
    }

    /// `snapshot` must cover [`Self::reads`].
    pub fn finish(self, snapshot: Snapshot) -> Result<KeyMatch, StoreError> {
        let mut records = Vec::new();
        for candidate in &self.candidates {
            let record = snapshot.key(Some(&candidate.prefix))?;
            records.extend(record.filter(|record| candidate.matches(record)));
        }
        if let Some(key) = self.hint_key.filter(|_| !records.is_empty()) {
            self.store.cache.hints.put(key, records.iter().map(KeyRecord::counter_scope).collect());
        }
        Ok(KeyMatch { records, snapshot })
    }
}
