//! Limits how many verify requests invalid keys can cause.
//!
//! Each one costs a Lambda invocation, and counts against the API's rate limit, which real customers
//! need. Keys that were recently found are exempt. The others share a quota of failures per second.
//! A verify in flight may yet fail, so it takes from that quota until its verdict is known, and calls
//! wait while only such verifies are in their way.

use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use lru::LruCache;
use secrecy::{ExposeSecret, SecretString};
use sha2::{Digest, Sha256};
use tokio::sync::Notify;

use crate::domain::id::GroupId;
use crate::wire::verdict::VerdictCode;

/// About 20 MB when full.
const MAX_KNOWN_KEYS: NonZeroUsize = NonZeroUsize::new(100_000).unwrap();
/// Keeps one misconfigured client from using the whole quota.
const MAX_FAILURES_PER_KEY: usize = 3;
const WINDOW: Duration = Duration::from_secs(1);

type KeyHash = [u8; 32];

fn hash(key: &SecretString) -> KeyHash {
    Sha256::digest(key.expose_secret()).into()
}

#[derive(Clone, Debug, PartialEq)]
pub struct KnownKey {
    pub group: GroupId,
    /// `None` if the key was paused then.
    verified_at: Option<Instant>,
}

impl KnownKey {
    /// Whether the key may have been paused, moved or revoked for more than a moment.
    pub fn is_stale(&self) -> bool {
        self.verified_at.is_none_or(|at| at.elapsed() > WINDOW)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum KeyRejection {
    /// With the verdict that this key got last.
    RepeatedFailure(VerdictCode),
    TooManyUnknownKeys,
}

#[derive(Debug, PartialEq)]
enum Decision {
    Known(KnownKey),
    /// It has been counted as in flight.
    Unknown,
    Wait,
    Reject(KeyRejection),
}

struct FilterState {
    max_failures: usize,
    known: LruCache<KeyHash, KnownKey>,
    /// Set by a window's first failure.
    window_end: Option<Instant>,
    failures: usize,
    failures_by_key: HashMap<KeyHash, (usize, VerdictCode)>,
    in_flight: usize,
    in_flight_by_key: HashMap<KeyHash, usize>,
}

impl FilterState {
    fn new(max_failures: usize) -> Self {
        Self {
            max_failures,
            known: LruCache::sparse(MAX_KNOWN_KEYS),
            window_end: None,
            failures: 0,
            failures_by_key: HashMap::new(),
            in_flight: 0,
            in_flight_by_key: HashMap::new(),
        }
    }

    fn expire_window(&mut self, now: Instant) {
        if self.window_end.take_if(|end| *end <= now).is_some() {
            self.failures = 0;
            self.failures_by_key.clear();
        }
    }

    fn decide(&mut self, key: &KeyHash, now: Instant) -> Decision {
        if let Some(known) = self.known.get(key) {
            return Decision::Known(known.clone());
        }
        self.expire_window(now);
        let (own_failures, code) =
            self.failures_by_key.get(key).copied().unwrap_or((0, VerdictCode::NotFound));
        let own_in_flight = self.in_flight_by_key.get(key).copied().unwrap_or(0);
        if own_failures >= MAX_FAILURES_PER_KEY {
            Decision::Reject(KeyRejection::RepeatedFailure(code))
        } else if self.failures >= self.max_failures {
            Decision::Reject(KeyRejection::TooManyUnknownKeys)
        } else if own_failures + own_in_flight >= MAX_FAILURES_PER_KEY
            || self.failures + self.in_flight >= self.max_failures
        {
            Decision::Wait
        } else {
            self.in_flight += 1;
            self.in_flight_by_key.insert(*key, own_in_flight + 1);
            Decision::Unknown
        }
    }

    fn record(&mut self, key: KeyHash, code: VerdictCode, group: Option<&GroupId>, now: Instant) {
        if code.is_invalid_key() {
            self.known.pop(&key);
            self.expire_window(now);
            self.window_end.get_or_insert(now + WINDOW);
            self.failures += 1;
            let own_failures = self.failures_by_key.get(&key).map_or(0, |(count, _)| *count);
            self.failures_by_key.insert(key, (own_failures + 1, code));
        } else if let Some(group) = group {
            let verified_at = (code != VerdictCode::Disabled).then_some(now);
            self.known.put(key, KnownKey { group: group.clone(), verified_at });
        }
    }

    fn finish_unknown(&mut self, key: &KeyHash) {
        self.in_flight -= 1;
        match self.in_flight_by_key.get_mut(key) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(self.in_flight_by_key.remove(key)),
        }
    }
}

pub struct KeyFilter {
    state: Mutex<FilterState>,
    verify_finished: Notify,
}

/// Allows one verify request. It must live until the verdict arrives, even if the client has gone.
pub struct VerifyPermit {
    filter: Arc<KeyFilter>,
    key: KeyHash,
    /// `None` for an unknown key.
    pub group: Option<GroupId>,
}

impl KeyFilter {
    pub fn new(max_failures: usize) -> Self {
        Self { state: Mutex::new(FilterState::new(max_failures)), verify_finished: Notify::new() }
    }

    pub fn known(&self, key: &SecretString) -> Option<KnownKey> {
        let key = hash(key);
        self.state().known.get(&key).cloned()
    }

    pub async fn acquire(
        self: &Arc<Self>,
        key: &SecretString,
    ) -> Result<VerifyPermit, KeyRejection> {
        let key = hash(key);
        loop {
            let verify_finished = self.verify_finished.notified();
            let decision = self.state().decide(&key, Instant::now());
            let group = match decision {
                Decision::Known(known) => Some(known.group),
                Decision::Unknown => None,
                Decision::Reject(rejection) => return Err(rejection),
                Decision::Wait => {
                    verify_finished.await;
                    continue;
                }
            };
            return Ok(VerifyPermit { filter: self.clone(), key, group });
        }
    }

    fn state(&self) -> MutexGuard<'_, FilterState> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl VerifyPermit {
    /// A permit that is dropped instead, because there was no verdict, is no failure.
    pub fn record(self, code: VerdictCode, group: Option<&GroupId>) {
        self.filter.state().record(self.key, code, group, Instant::now());
    }
}

impl Drop for VerifyPermit {
    fn drop(&mut self) {
        if self.group.is_none() {
            self.filter.state().finish_unknown(&self.key);
            self.filter.verify_finished.notify_waiters();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::KeyRejection::*;
    use super::*;

    /// Verifies the key if the filter allows that, and returns its decision.
    fn call(state: &mut FilterState, key: u8, code: VerdictCode, now: Instant) -> Decision {
        let (key, group) = ([key; 32], GroupId::parse("aaaaaaaaaaaa").unwrap());
        let decision = state.decide(&key, now);
        if matches!(decision, Decision::Known(_) | Decision::Unknown) {
            state.record(key, code, Some(&group), now);
        }
        if decision == Decision::Unknown {
            state.finish_unknown(&key);
        }
        decision
    }

    #[test]
    fn only_invalid_keys_use_the_quota_which_renews_after_a_second() {
        use VerdictCode::*;
        let (mut state, now) = (FilterState::new(3), Instant::now());
        let codes = [
            Valid,
            Disabled,
            ModelNotAllowed,
            RateLimited,
            UsageExceeded,
            NotFound,
            Revoked,
            Expired,
        ];
        for (key, code) in (0..).zip(codes) {
            assert_eq!(call(&mut state, key, code, now), Decision::Unknown, "{code}");
        }
        assert_eq!(call(&mut state, 99, Valid, now), Decision::Reject(TooManyUnknownKeys));
        assert!((0..5).all(|key| matches!(state.decide(&[key; 32], now), Decision::Known(_))));
        assert_eq!(call(&mut state, 99, Valid, now + WINDOW), Decision::Unknown);
    }

    #[test]
    fn a_revoked_key_is_forgotten_and_gets_three_verifies_a_second() {
        let (mut state, now) = (FilterState::new(50), Instant::now());
        call(&mut state, 1, VerdictCode::Valid, now);
        let decisions = [(); 4].map(|()| call(&mut state, 1, VerdictCode::Revoked, now));
        let rejected = Decision::Reject(RepeatedFailure(VerdictCode::Revoked));
        assert_eq!(decisions[1..], [Decision::Unknown, Decision::Unknown, rejected]);
        assert_eq!(state.decide(&[2; 32], now), Decision::Unknown);
        assert_eq!(state.decide(&[1; 32], now + WINDOW), Decision::Unknown);
    }

    #[test]
    fn verifies_in_flight_make_other_calls_wait_rather_than_fail() {
        use Decision::{Unknown, Wait};
        let (mut state, now) = (FilterState::new(4), Instant::now());
        let decisions = [1, 1, 1, 1, 2, 3].map(|key| state.decide(&[key; 32], now));
        assert_eq!(decisions, [Unknown, Unknown, Unknown, Wait, Unknown, Wait]);
        state.finish_unknown(&[2; 32]);
        assert_eq!(state.decide(&[3; 32], now), Unknown);
    }
}
