//! Per-group queue and concurrency limits (bulkheads) for usage reports.
//!
//! When DynamoDB throttles one customer's counter, that customer's reports take seconds each and
//! pile up. They must not delay or crowd out other customers' reports, so a group gets only a share
//! of the queue and of the requests in flight.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit};

const MAX_QUEUED: u32 = 50_000;
const MAX_IN_FLIGHT: usize = 64;
const MAX_IN_FLIGHT_PER_GROUP: usize = 16;

pub struct Bulkhead {
    queued: Arc<Semaphore>,
    in_flight: Semaphore,
    /// Contains only groups with a queued report.
    groups: Mutex<HashMap<String, GroupState>>,
}

struct GroupState {
    queued: usize,
    in_flight: Arc<Semaphore>,
}

/// A report's slot in the queue, held until the report is delivered or lost.
pub struct QueueSlot {
    bulkhead: Arc<Bulkhead>,
    group: String,
    in_flight_for_group: Arc<Semaphore>,
    _queue_permit: OwnedSemaphorePermit,
}

impl Bulkhead {
    pub fn new() -> Arc<Self> {
        Arc::new(Self {
            queued: Semaphore::new(MAX_QUEUED as usize).into(),
            in_flight: Semaphore::new(MAX_IN_FLIGHT),
            groups: Mutex::default(),
        })
    }

    /// A group gets a slot only while it holds fewer than remain free. One group can thus take half
    /// of the queue, the next half of the remainder, and so on.
    pub fn try_acquire(self: &Arc<Self>, group: &str) -> Option<QueueSlot> {
        let mut groups = self.groups();
        if groups.get(group).map_or(0, |state| state.queued) >= self.queued.available_permits() {
            return None;
        }
        let _queue_permit = self.queued.clone().try_acquire_owned().ok()?;
        let state = groups.entry(group.to_owned()).or_insert_with(|| GroupState {
            queued: 0,
            in_flight: Semaphore::new(MAX_IN_FLIGHT_PER_GROUP).into(),
        });
        state.queued += 1;
        let in_flight_for_group = state.in_flight.clone();
        Some(QueueSlot {
            bulkhead: self.clone(),
            group: group.to_owned(),
            in_flight_for_group,
            _queue_permit,
        })
    }

    /// Polls, because acquiring all the permits would leave none for a late report.
    pub async fn wait_until_empty(&self) {
        while self.queued.available_permits() < MAX_QUEUED as usize {
            tokio::time::sleep(std::time::Duration::from_millis(10)).await;
        }
    }

    fn groups(&self) -> MutexGuard<'_, HashMap<String, GroupState>> {
        self.groups.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl QueueSlot {
    /// Acquires the group's permit first, so that its backlog does not queue for the shared
    /// permits.
    pub async fn acquire_send_permits(&self) -> [Option<SemaphorePermit<'_>>; 2] {
        [
            self.in_flight_for_group.acquire().await.ok(),
            self.bulkhead.in_flight.acquire().await.ok(),
        ]
    }
}

impl Drop for QueueSlot {
    fn drop(&mut self) {
        let mut groups = self.bulkhead.groups();
        match groups.get_mut(&self.group) {
            Some(state) if state.queued > 1 => state.queued -= 1,
            _ => drop(groups.remove(&self.group)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn group_takes_at_most_half_of_the_free_slots() {
        let bulkhead = Bulkhead::new();
        let fill = |group| std::iter::from_fn(|| bulkhead.try_acquire(group)).collect::<Vec<_>>();
        let taken = [fill("first"), fill("second"), fill("third")];
        assert_eq!(taken.each_ref().map(Vec::len), [25_000, 12_500, 6_250]);
        drop(taken);
        assert!(bulkhead.groups().is_empty());
        assert_eq!(fill("third").len(), 25_000);
    }
}
