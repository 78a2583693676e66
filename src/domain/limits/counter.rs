//! What one group has spent on one model, and whether another call fits.
//!
//! A call has to fit its clock window, which is exact, and for a rate limit its bucket too.

use std::collections::BTreeMap;

use super::bucket::{Bucket, Fill};
use super::level::EffectiveLimit;
use super::limit::{Limit, Measure};
use super::window::Window;
use crate::domain::time::Timestamp;

#[derive(Clone, Debug, Default)]
pub struct Counter {
    /// The latest time that it was written at.
    pub clock: Timestamp,
    /// Wider than any threshold, since reported usage counts past it.
    pub counts: BTreeMap<Window, u128>,
    pub buckets: BTreeMap<Measure, Bucket>,
}

#[derive(Debug)]
pub struct Refusal {
    pub limit: EffectiveLimit,
    pub retry_after_seconds: i64,
    /// Not if the call is larger than the threshold.
    pub retryable: bool,
}

/// One limit's state at one instant.
pub struct Gauge {
    pub window: Window,
    threshold: u64,
    count: i128,
    /// For a rate limit.
    pub fill: Option<Fill>,
}

impl Counter {
    /// An instance whose clock is behind could reopen a window that others have left. So it goes by
    /// the counter's clock.
    pub fn time(&self, now: Timestamp) -> Timestamp {
        now.max(self.clock)
    }

    pub fn count(&self, window: Window) -> u128 {
        self.counts.get(&window).copied().unwrap_or(0)
    }

    pub fn gauge(&self, limit: &Limit, now: Timestamp) -> Gauge {
        let time = self.time(now);
        let window = Window::at(limit.kind, limit.unit, time);
        let fill = limit.unit.is_rate().then(|| {
            self.buckets.get(&limit.measure()).unwrap_or(&Bucket::default()).fill(limit, time)
        });
        Gauge { window, threshold: limit.threshold, count: self.count(window) as i128, fill }
    }

    /// `None` if the call fits every limit.
    pub fn refusal(
        &self,
        limits: &[EffectiveLimit],
        tokens: u64,
        now: Timestamp,
    ) -> Option<Refusal> {
        Refusal::longest(limits.iter().filter_map(|in_force| {
            let (gauge, need) = (self.gauge(&in_force.limit, now), in_force.limit.need(tokens));
            (gauge.room() < need).then(|| Refusal {
                limit: in_force.clone(),
                retry_after_seconds: gauge.wait(need, self.time(now)),
                retryable: need <= in_force.limit.threshold,
            })
        }))
    }
}

impl Gauge {
    fn room_in_window(&self) -> i128 {
        i128::from(self.threshold) - self.count
    }

    pub fn room(&self) -> u64 {
        let in_bucket = self.fill.map_or(i128::MAX, |fill| fill.room());
        self.room_in_window().min(in_bucket).try_into().unwrap_or(0)
    }

    /// Whole seconds until `need` would fit if nothing else were spent. One that is larger than the
    /// threshold never fits, and gets the end of the window.
    fn wait(&self, need: u64, time: Timestamp) -> i64 {
        let is_full = self.room_in_window() < need.into();
        let for_window = if is_full { self.window.end().millis() - time.millis() } else { 0 };
        let fill = self.fill.filter(|_| need <= self.threshold);
        let millis = for_window.max(fill.map_or(0, |fill| fill.millis_until_room_for(need)));
        millis.saturating_add(999) / 1000
    }
}

impl Refusal {
    /// A retry is pointless until the slowest limit has room, or for ever. The first wins a tie.
    pub fn longest(refusals: impl IntoIterator<Item = Self>) -> Option<Self> {
        refusals.into_iter().min_by_key(|refusal| (refusal.retryable, -refusal.retry_after_seconds))
    }
}

#[cfg(test)]
mod tests {
    use super::super::fixtures::*;
    use super::*;
    use crate::domain::limits::fixtures::{HOUR, MINUTE, SECOND};
    use crate::domain::limits::limit::Unit;

    #[test]
    fn a_window_admits_its_threshold_exactly_even_when_the_bucket_has_drained() {
        for (unit, last) in [(Unit::Minute, MINUTE - 1), (Unit::Day, 12 * HOUR - 1)] {
            let (limit, mut counter) = ([tokens(unit, 100)], Counter::default());
            counter.spend(&limit, 60, 0).unwrap();
            assert_eq!(counter.spend(&limit, 41, last).unwrap_err().retry_after_seconds, 1);
            counter.spend(&limit, 40, last).unwrap();
        }
    }

    #[test]
    fn a_new_window_is_empty_but_a_rate_limits_bucket_is_not() {
        for (unit, room) in [(Unit::Minute, 1), (Unit::Day, 60)] {
            let limit = tokens(unit, 60);
            assert_eq!(Counter::after(limit, 60, 12 * HOUR - SECOND).room(limit, 12 * HOUR), room);
        }
    }

    #[test]
    fn a_call_without_tokens_is_refused_only_by_a_limit_that_is_used_up() {
        let limit = tokens(Unit::Day, 10);
        assert!(Counter::after(limit, 9, 0).spend(&[limit], 0, 0).is_ok());
        assert!(Counter::after(limit, 10, 0).spend(&[limit], 0, 0).is_err());
    }

    #[test]
    fn a_late_clock_does_not_reopen_a_window() {
        let limit = tokens(Unit::Day, 10);
        assert_eq!(Counter::after(limit, 7, 12 * HOUR).room(limit, 12 * HOUR - SECOND), 3);
    }

    #[test]
    fn the_wait_is_the_later_of_the_windows_and_the_buckets() {
        let limit = tokens(Unit::Minute, 100);
        for (spent_at, wait) in [(0, 60), (40 * SECOND, 30)] {
            let refusal = Counter::after(limit, 100, spent_at).spend(&[limit], 50, spent_at);
            assert_eq!(refusal.unwrap_err().retry_after_seconds, wait);
        }
    }

    #[test]
    fn a_limit_that_can_never_fit_answers_first_and_otherwise_the_longest_wait() {
        let limits = [tokens(Unit::Second, 100), requests(Unit::Day, 1)];
        let mut counter = Counter::default();
        counter.spend(&limits, 100, 0).unwrap();
        for (asked, expected) in [(100, (limits[1], 43_200, true)), (500, (limits[0], 1, false))] {
            let hit = counter.spend(&limits, asked, 0).unwrap_err();
            assert_eq!((hit.limit.limit, hit.retry_after_seconds, hit.retryable), expected);
        }
    }
}
