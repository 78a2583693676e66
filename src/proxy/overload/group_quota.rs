//! A semaphore that also tracks how much each group holds.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::Notify;

use crate::domain::id::GroupId;

/// Decides from what one group would hold, and what all groups would together.
type Rule = Box<dyn Fn(usize, usize) -> bool + Send + Sync>;

pub struct GroupQuota {
    allows: Rule,
    held: Mutex<Held>,
    released: Notify,
}

#[derive(Default)]
struct Held {
    total: usize,
    /// Only groups that hold something.
    by_group: HashMap<GroupId, usize>,
}

/// It is released when dropped.
pub struct QuotaPermit {
    quota: Arc<GroupQuota>,
    group: GroupId,
    amount: usize,
}

impl GroupQuota {
    pub fn new(allows: impl Fn(usize, usize) -> bool + Send + Sync + 'static) -> Arc<Self> {
        Arc::new(Self { allows: Box::new(allows), held: Mutex::default(), released: Notify::new() })
    }

    pub fn held_by(&self, group: &GroupId) -> usize {
        self.held().by_group.get(group).copied().unwrap_or(0)
    }

    pub fn has_room(&self, group: &GroupId, amount: usize) -> bool {
        self.fits(&self.held(), group, amount)
    }

    pub fn try_acquire(self: &Arc<Self>, group: &GroupId, amount: usize) -> Option<QuotaPermit> {
        let permit = || QuotaPermit { quota: self.clone(), group: group.clone(), amount };
        self.try_add(group, amount).then(permit)
    }

    pub async fn acquire(self: &Arc<Self>, group: &GroupId, amount: usize) -> QuotaPermit {
        loop {
            let released = self.released.notified();
            match self.try_acquire(group, amount) {
                Some(permit) => return permit,
                None => released.await,
            }
        }
    }

    fn fits(&self, held: &Held, group: &GroupId, amount: usize) -> bool {
        (self.allows)(held.by_group.get(group).unwrap_or(&0) + amount, held.total + amount)
    }

    fn try_add(&self, group: &GroupId, amount: usize) -> bool {
        let mut held = self.held();
        let fits = self.fits(&held, group, amount);
        if fits {
            held.total += amount;
            *held.by_group.entry(group.clone()).or_default() += amount;
        }
        fits
    }

    fn held(&self) -> MutexGuard<'_, Held> {
        self.held.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl QuotaPermit {
    pub fn group(&self) -> &GroupId {
        &self.group
    }

    pub fn try_grow_to(&mut self, amount: usize) -> bool {
        let has_grown = self.quota.try_add(&self.group, amount.saturating_sub(self.amount));
        if has_grown {
            self.amount = self.amount.max(amount);
        }
        has_grown
    }
}

impl Drop for QuotaPermit {
    fn drop(&mut self) {
        let mut held = self.quota.held();
        held.total -= self.amount;
        match held.by_group.get_mut(&self.group) {
            Some(amount) if *amount > self.amount => *amount -= self.amount,
            _ => drop(held.by_group.remove(&self.group)),
        }
        drop(held);
        self.quota.released.notify_waiters();
    }
}
