//! Says which groups and counters a call will need, before any of them has been read.

use super::level::Mode;
use super::owner::CounterOwner;
use super::reservation::{Reservation, ReservedLevel};
use crate::domain::id::GroupId;
use crate::domain::key::{KeyRecord, Scheme};

/// A key matches at most a registered record, and an adopted one for each scheme.
const MAX_RECORDS_PER_KEY: usize = 1 + Scheme::ALL.len();

#[derive(Clone)]
pub struct CounterScope {
    pub group: GroupId,
    pub mode: Mode,
    /// The counters of keys that have limits of their own.
    pub keys: Vec<CounterOwner>,
}

impl CounterScope {
    pub fn of_key(key: &KeyRecord) -> Self {
        Self {
            group: key.group_id.clone(),
            mode: key.mode,
            keys: Vec::from_iter(key.counter_owner()),
        }
    }

    /// The reservation need not have been opened, so what it can make Keyward read is bounded.
    pub fn of_reservation(Reservation { group, mode, reserved_levels, .. }: &Reservation) -> Self {
        let owners = reserved_levels.iter().map(|ReservedLevel(owner, ..)| owner);
        let keys =
            owners.filter(|owner| matches!(owner, CounterOwner::Key(_))).take(MAX_RECORDS_PER_KEY);
        Self { group: group.clone(), mode: *mode, keys: keys.cloned().collect() }
    }
}
