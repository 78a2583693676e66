//! Overload protection, which keeps one client from using up what all customers share: Keyward's
//! rate limit, the proxy's memory, and the model servers' slots.
//!
//! All of it is local to one replica, and none of it grants anything: every admitted call is still
//! verified.

mod group_quota;
mod key_filter;

use std::sync::Arc;
use std::time::Duration;

use secrecy::SecretString;

use self::group_quota::GroupQuota;
pub use self::group_quota::QuotaPermit;
use self::key_filter::KeyFilter;
pub use self::key_filter::{KeyRejection, VerifyPermit};
use super::error::ProxyError;
use crate::domain::id::GroupId;

/// For all request bodies that are not small. A group may use as much as it leaves free.
const BODY_BUDGET_BYTES: usize = 512 * 1024 * 1024;
const BODY_BUDGET_TIMEOUT: Duration = Duration::from_secs(30);
/// How much of that a group's keys can take before an old verdict is checked again.
const UNCONFIRMED_BODY_BYTES: usize = 8 * 1024 * 1024;

pub struct Overload {
    pub keys: Arc<KeyFilter>,
    bodies: Arc<GroupQuota>,
    calls: Option<Arc<GroupQuota>>,
}

impl Overload {
    pub fn new(max_unknown_keys: usize, max_concurrent_per_group: Option<usize>) -> Self {
        Self {
            keys: Arc::new(KeyFilter::new(max_unknown_keys)),
            bodies: GroupQuota::new(|group, all| group + all <= BODY_BUDGET_BYTES),
            calls: max_concurrent_per_group
                .map(|max| GroupQuota::new(move |group, _| group <= max)),
        }
    }

    /// The group to charge a body of up to `bytes` to, or `None` if the key must be verified first.
    /// Otherwise a revoked key could block its group's share, with uploads that it never finishes.
    pub fn group_for_body(&self, key: &SecretString, bytes: usize) -> Option<GroupId> {
        let known = self.keys.known(key)?;
        let is_modest = self.bodies.held_by(&known.group) + bytes <= UNCONFIRMED_BODY_BYTES;
        (is_modest || !known.is_stale()).then_some(known.group)
    }

    /// Makes `permit` cover `bytes`. Only a body that has no memory yet waits for it, so that two
    /// cannot wait for each other.
    pub async fn reserve_body(
        &self,
        permit: &mut Option<QuotaPermit>,
        group: &GroupId,
        bytes: usize,
    ) -> Result<(), ProxyError> {
        let is_reserved = match permit {
            Some(permit) => permit.try_grow_to(bytes),
            None => {
                let waiting = self.bodies.acquire(group, bytes);
                *permit = tokio::time::timeout(BODY_BUDGET_TIMEOUT, waiting).await.ok();
                permit.is_some()
            }
        };
        if is_reserved { Ok(()) } else { Err(ProxyError::BodyMemoryExhausted) }
    }

    /// Makes `slot` one of the group's concurrent calls, unless it already is.
    pub fn reserve_call(
        &self,
        slot: &mut Option<QuotaPermit>,
        group: &GroupId,
    ) -> Result<(), ProxyError> {
        if let Some(calls) = &self.calls
            && slot.as_ref().is_none_or(|slot| slot.group() != group)
        {
            *slot = Some(calls.try_acquire(group, 1).ok_or(ProxyError::TooManyConcurrentCalls)?);
        }
        Ok(())
    }

    /// Whether the key's call would be rejected on the strength of an old verdict. The key may have
    /// been moved or revoked since.
    pub fn needs_fresh_verdict(&self, key: &SecretString) -> bool {
        self.calls.as_ref().is_some_and(|calls| {
            self.keys
                .known(key)
                .is_some_and(|known| known.is_stale() && !calls.has_room(&known.group, 1))
        })
    }
}
