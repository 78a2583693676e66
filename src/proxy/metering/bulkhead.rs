//! Shares out the places in which reports wait, and those in which they are sent.
//!
//! When DynamoDB throttles one customer's counter, that customer's reports take seconds each and
//! pile up. They must not delay or crowd out anybody else's, so a group gets only a share of each.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit};

const MOST_WAITING: u32 = 50_000;
const MOST_IN_FLIGHT: usize = 64;
const MOST_IN_FLIGHT_FOR_GROUP: usize = 16;

pub struct Places {
    waiting: Arc<Semaphore>,
    in_flight: Semaphore,
    /// Only groups that have a report waiting.
    shares: Mutex<HashMap<String, Share>>,
}

struct Share {
    waiting: usize,
    in_flight: Arc<Semaphore>,
}

/// One report's place, from when it is queued until it is delivered or lost.
pub struct Place {
    places: Arc<Places>,
    group: String,
    in_flight_for_group: Arc<Semaphore>,
    _waiting: OwnedSemaphorePermit,
}

impl Places {
    pub fn new() -> Arc<Self> {
        Arc::new(Self {
            waiting: Semaphore::new(MOST_WAITING as usize).into(),
            in_flight: Semaphore::new(MOST_IN_FLIGHT),
            shares: Mutex::default(),
        })
    }

    /// A group gets a place only while it holds fewer than are free. So one group can take half of
    /// them, a second half of the rest, and so on.
    pub fn take(self: &Arc<Self>, group: &str) -> Option<Place> {
        let mut shares = self.shares();
        if shares.get(group).map_or(0, |share| share.waiting) >= self.waiting.available_permits() {
            return None;
        }
        let _waiting = self.waiting.clone().try_acquire_owned().ok()?;
        let share = shares.entry(group.to_owned()).or_insert_with(|| Share {
            waiting: 0,
            in_flight: Semaphore::new(MOST_IN_FLIGHT_FOR_GROUP).into(),
        });
        share.waiting += 1;
        let in_flight_for_group = share.in_flight.clone();
        Some(Place { places: self.clone(), group: group.to_owned(), in_flight_for_group, _waiting })
    }

    /// Waiting on the semaphore would take its free places, and a late report would find none.
    pub async fn all_free(&self) {
        while self.waiting.available_permits() < MOST_WAITING as usize {
            tokio::time::sleep(std::time::Duration::from_millis(10)).await;
        }
    }

    fn shares(&self) -> MutexGuard<'_, HashMap<String, Share>> {
        self.shares.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Place {
    /// The group's turn comes first, so that its backlog does not stand in the common queue.
    pub async fn turn_to_send(&self) -> [Option<SemaphorePermit<'_>>; 2] {
        [self.in_flight_for_group.acquire().await.ok(), self.places.in_flight.acquire().await.ok()]
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut shares = self.places.shares();
        match shares.get_mut(&self.group) {
            Some(share) if share.waiting > 1 => share.waiting -= 1,
            _ => drop(shares.remove(&self.group)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_group_leaves_as_many_places_free_as_it_takes() {
        let places = Places::new();
        let fill = |group| std::iter::from_fn(|| places.take(group)).collect::<Vec<_>>();
        let taken = [fill("first"), fill("second"), fill("third")];
        assert_eq!(taken.each_ref().map(Vec::len), [25_000, 12_500, 6_250]);
        drop(taken);
        assert!(places.shares().is_empty());
        assert_eq!(fill("third").len(), 25_000);
    }
}
