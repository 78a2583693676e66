//! Bulkheads: they divide a capacity between groups, so that no subtree can take all of it.
//!
//! When DynamoDB throttles a counter, the reports of every group below it fail and pile up. They must
//! not delay or crowd out other customers' reports, yet a lone busy customer should be able to use
//! capacity that is idle.

use std::collections::{HashMap, VecDeque};
use std::sync::{Mutex, MutexGuard, PoisonError};

use tokio::sync::oneshot;

use crate::domain::id::GroupId;

/// A release looks at this many groups that are over their share, and resumes there next time.
const MAX_GROUPS_SKIPPED: usize = 64;

/// Counts what each subtree uses of one capacity.
pub struct Bulkhead {
    capacity: usize,
    used: usize,
    /// Contains only groups whose subtree uses some.
    used_by_subtree: HashMap<GroupId, usize>,
}

impl Bulkhead {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, used: 0, used_by_subtree: HashMap::new() }
    }

    pub fn used(&self) -> usize {
        self.used
    }

    /// At each level, a subtree may use as much as it leaves free for its siblings. So a lone root
    /// group gets half of the capacity, a lone child a third, and so on.
    pub fn has_capacity_for(&self, group: &GroupId) -> bool {
        let subtrees = group.self_and_ancestors().filter_map(|id| self.used_by_subtree.get(&id));
        self.used + subtrees.sum::<usize>() < self.capacity
    }

    pub fn add(&mut self, group: &GroupId) {
        self.used += 1;
        for id in group.self_and_ancestors() {
            *self.used_by_subtree.entry(id).or_default() += 1;
        }
    }

    pub fn remove(&mut self, group: &GroupId) {
        self.used -= 1;
        for id in group.self_and_ancestors() {
            match self.used_by_subtree.get_mut(&id) {
                Some(used) if *used > 1 => *used -= 1,
                _ => drop(self.used_by_subtree.remove(&id)),
            }
        }
    }
}

/// A semaphore whose permits are divided by a [`Bulkhead`]. Waiting groups are served round-robin.
pub struct FairSemaphore(Mutex<SemaphoreState>);

struct SemaphoreState {
    permits: Bulkhead,
    /// No queue is empty.
    waiters: HashMap<GroupId, VecDeque<oneshot::Sender<()>>>,
    /// The keys of `waiters`, in the order in which they are served.
    turns: VecDeque<GroupId>,
}

pub struct FairPermit<'a> {
    semaphore: &'a FairSemaphore,
    group: &'a GroupId,
}

impl FairSemaphore {
    pub fn new(permits: usize) -> Self {
        let (waiters, turns) = Default::default();
        Self(Mutex::new(SemaphoreState { permits: Bulkhead::new(permits), waiters, turns }))
    }

    /// Not cancel-safe: dropping the future can leak a permit. Only the runtime's shutdown does so.
    pub async fn acquire<'a>(&'a self, group: &'a GroupId) -> FairPermit<'a> {
        let granted = self.state().acquire_or_queue(group);
        if let Some(granted) = granted {
            granted.await.ok();
        }
        FairPermit { semaphore: self, group }
    }

    fn state(&self) -> MutexGuard<'_, SemaphoreState> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl SemaphoreState {
    fn acquire_or_queue(&mut self, group: &GroupId) -> Option<oneshot::Receiver<()>> {
        if !self.waiters.contains_key(group) {
            if self.permits.has_capacity_for(group) {
                self.permits.add(group);
                return None;
            }
            self.turns.push_back(group.clone());
        }
        let (grant, granted) = oneshot::channel();
        self.waiters.entry(group.clone()).or_default().push_back(grant);
        Some(granted)
    }

    fn wake_waiters(&mut self) {
        let mut skipped = 0;
        while skipped < self.turns.len().min(MAX_GROUPS_SKIPPED)
            && let Some(group) = self.turns.pop_front()
            && let Some(queue) = self.waiters.get_mut(&group)
        {
            if !self.permits.has_capacity_for(&group) {
                skipped += 1;
            } else if queue.pop_front().is_some_and(|grant| grant.send(()).is_ok()) {
                self.permits.add(&group);
                skipped = 0;
            }
            if queue.is_empty() {
                self.waiters.remove(&group);
            } else {
                self.turns.push_back(group);
            }
        }
    }
}

impl Drop for FairPermit<'_> {
    fn drop(&mut self) {
        let mut state = self.semaphore.state();
        state.permits.remove(self.group);
        state.wake_waiters();
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    /// Adds to `group` until it has no capacity left, and returns how much that was.
    fn fill(bulkhead: &mut Bulkhead, group: &GroupId) -> usize {
        std::iter::from_fn(|| bulkhead.has_capacity_for(group).then(|| bulkhead.add(group))).count()
    }

    #[test]
    fn a_root_takes_at_most_half_of_what_is_free() {
        let (mut bulkhead, roots) = (Bulkhead::new(800), [(); 3].map(|()| GroupId::random_root()));
        let taken = roots.each_ref().map(|root| fill(&mut bulkhead, root));
        assert_eq!(taken, [400, 200, 100]);
        for (root, count) in roots.iter().zip(taken) {
            (0..count).for_each(|_| bulkhead.remove(root));
        }
        assert!(bulkhead.used() == 0 && bulkhead.used_by_subtree.is_empty());
    }

    #[test]
    fn many_groups_below_one_ancestor_leave_capacity_for_the_rest() {
        let (mut bulkhead, root) = (Bulkhead::new(900), GroupId::random_root());
        let (throttled, sibling) = (root.random_child().unwrap(), root.random_child().unwrap());
        for _ in 0..100 {
            fill(&mut bulkhead, &throttled.random_child().unwrap());
        }
        assert_eq!(bulkhead.used(), 300);
        assert_eq!(fill(&mut bulkhead, &sibling), 100);
        assert_eq!(fill(&mut bulkhead, &GroupId::random_root()), 250);
    }

    #[test]
    fn waiting_groups_are_served_in_turn() {
        let (semaphore, root) = (FairSemaphore::new(2), GroupId::random_root());
        let (busy, quiet) = (root.random_child().unwrap(), root.random_child().unwrap());
        let mut permit = semaphore.acquire(&busy).now_or_never().unwrap();
        let mut waiting = [&busy, &busy, &quiet].map(|group| Box::pin(semaphore.acquire(group)));
        assert!(waiting.iter_mut().all(|waiter| waiter.now_or_never().is_none()));
        for next in [0, 2, 1] {
            drop(permit);
            permit = waiting[next].as_mut().now_or_never().unwrap();
        }
        drop(permit);
        assert!(semaphore.state().turns.is_empty() && semaphore.state().permits.used() == 0);
    }
}
