//! Names the groups, counters and accounts that a call needs, so that they can be read in one batch.

use super::level::Mode;
use super::reservation::{Reservation, ReservedLevel};
use crate::domain::id::GroupId;
use crate::domain::owner::CounterOwner;

/// A key matches at most one registered record, and one adopted record per scheme.
pub const MAX_RECORDS_PER_KEY: usize = 5;

#[derive(Clone)]
pub struct CounterScope {
    pub group: GroupId,
    pub mode: Mode,
    /// The counters of keys that have limits of their own.
    pub keys: Vec<CounterOwner>,
    /// Set if the key has budgets of its own.
    pub key_account: Option<CounterOwner>,
}

impl CounterScope {
    /// The reservation may be unverified, so the number of reads that it can cause is bounded.
    pub fn of_reservation(Reservation { group, mode, reserved_levels, .. }: &Reservation) -> Self {
        let owners = reserved_levels.iter().map(|ReservedLevel(owner, ..)| owner);
        let keys =
            owners.filter(|owner| matches!(owner, CounterOwner::Key(_))).take(MAX_RECORDS_PER_KEY);
        Self { group: group.clone(), mode: *mode, keys: keys.cloned().collect(), key_account: None }
    }
}
