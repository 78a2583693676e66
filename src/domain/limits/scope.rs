//! Says which groups and counters a call will need, before any of them has been read.

use super::level::Mode;
use super::owner::CounterOwner;
use super::reservation::{Reservation, ReservedLevel};
use crate::domain::id::GroupId;

/// A key matches at most a registered record, and an adopted one for each scheme.
pub const MAX_RECORDS_PER_KEY: usize = 5;

#[derive(Clone)]
pub struct CounterScope {
    pub group: GroupId,
    pub mode: Mode,
    /// The counters of keys that have limits of their own.
    pub keys: Vec<CounterOwner>,
}

impl CounterScope {
    /// The reservation need not have been opened, so what it can make Keyward read is bounded.
    pub fn of_reservation(Reservation { group, mode, reserved_levels, .. }: &Reservation) -> Self {
        let owners = reserved_levels.iter().map(|ReservedLevel(owner, ..)| owner);
        let keys =
            owners.filter(|owner| matches!(owner, CounterOwner::Key(_))).take(MAX_RECORDS_PER_KEY);
        Self { group: group.clone(), mode: *mode, keys: keys.cloned().collect() }
    }
}
