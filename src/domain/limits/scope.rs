//! Says which groups and counters a call will need, before any of them has been read.

use super::level::Mode;
use super::owner::Owner;
use super::reservation::{Reservation, Taken};
use crate::domain::id::GroupId;
use crate::domain::key::{KeyRecord, Scheme};

/// A key matches at most a registered record, and an adopted one for each scheme.
const MOST_RECORDS: usize = 1 + Scheme::ALL.len();

#[derive(Clone)]
pub struct Spender {
    pub group: GroupId,
    pub mode: Mode,
    /// The counters of keys that have limits of their own.
    pub keys: Vec<Owner>,
}

impl Spender {
    pub fn of_key(key: &KeyRecord) -> Self {
        Self {
            group: key.group_id.clone(),
            mode: key.mode,
            keys: Vec::from_iter(key.own_counter()),
        }
    }

    /// The reservation need not have been opened, so what it can make Keyward read is bounded.
    pub fn of_reservation(Reservation { group, mode, taken, .. }: &Reservation) -> Self {
        let owners = taken.iter().map(|Taken(owner, ..)| owner);
        let keys = owners.filter(|owner| matches!(owner, Owner::Key(_))).take(MOST_RECORDS);
        Self { group: group.clone(), mode: *mode, keys: keys.cloned().collect() }
    }
}
