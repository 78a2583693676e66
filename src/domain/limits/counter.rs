//! A counter's state, and the check of a call against its limits.
//!
//! A call must fit the current fixed window and, for a rate limit, the leaky bucket too.

use std::collections::BTreeMap;

use super::bucket::{BucketState, LeakyBucket};
use super::level::EffectiveLimit;
use super::limit::{Dimension, Limit};
use super::window::Window;
use crate::domain::time::Timestamp;

#[derive(Clone, Debug, Default)]
pub struct Counter {
    /// The time of its latest write.
    pub clock: Timestamp,
    /// Wider than a threshold, because reported usage can exceed it.
    pub counts: BTreeMap<Window, u128>,
    pub buckets: BTreeMap<Dimension, LeakyBucket>,
}

#[derive(Debug)]
pub struct LimitExceeded {
    pub limit: EffectiveLimit,
    pub retry_after_seconds: i64,
    /// False if the call is larger than the threshold, so that no retry can succeed.
    pub retryable: bool,
}

/// One limit's state at one instant.
pub struct LimitState {
    pub window: Window,
    threshold: u64,
    count: i128,
    /// Set for a rate limit.
    pub bucket_state: Option<BucketState>,
}

impl Counter {
    /// The later of `now` and the counter's clock, so that an instance whose clock is behind cannot
    /// reopen an expired window.
    pub fn time(&self, now: Timestamp) -> Timestamp {
        now.max(self.clock)
    }

    pub fn count(&self, window: Window) -> u128 {
        self.counts.get(&window).copied().unwrap_or(0)
    }

    pub fn limit_state(&self, limit: &Limit, now: Timestamp) -> LimitState {
        let time = self.time(now);
        let window = Window::at(limit.kind, limit.unit, time);
        let bucket_state = limit.unit.is_rate().then(|| {
            self.buckets
                .get(&limit.dimension())
                .unwrap_or(&LeakyBucket::default())
                .state_at(limit, time)
        });
        LimitState {
            window,
            threshold: limit.threshold,
            count: self.count(window) as i128,
            bucket_state,
        }
    }

    /// The most restrictive limit that the call would exceed, or `None` if it fits them all.
    pub fn check(
        &self,
        limits: &[EffectiveLimit],
        tokens: u64,
        now: Timestamp,
    ) -> Option<LimitExceeded> {
        LimitExceeded::most_restrictive(limits.iter().filter_map(|effective| {
            let (state, required) =
                (self.limit_state(&effective.limit, now), effective.limit.required(tokens));
            (state.remaining() < required).then(|| LimitExceeded {
                limit: effective.clone(),
                retry_after_seconds: state.retry_after_seconds(required, self.time(now)),
                retryable: required <= effective.limit.threshold,
            })
        }))
    }
}

impl LimitState {
    fn remaining_in_window(&self) -> i128 {
        i128::from(self.threshold) - self.count
    }

    pub fn remaining(&self) -> u64 {
        let in_bucket = self.bucket_state.map_or(i128::MAX, |bucket| bucket.remaining());
        self.remaining_in_window().min(in_bucket).try_into().unwrap_or(0)
    }

    /// Whole seconds until `required` would fit, with no further traffic. An amount above the
    /// threshold never fits, and gets the end of the window.
    fn retry_after_seconds(&self, required: u64, time: Timestamp) -> i64 {
        let is_full = self.remaining_in_window() < required.into();
        let for_window = if is_full { self.window.end().millis() - time.millis() } else { 0 };
        let bucket_state = self.bucket_state.filter(|_| required <= self.threshold);
        let millis = for_window
            .max(bucket_state.map_or(0, |bucket| bucket.millis_until_available(required)));
        millis.saturating_add(999) / 1000
    }
}

impl LimitExceeded {
    /// A non-retryable violation if there is one, and otherwise the longest wait. The first wins a
    /// tie.
    pub fn most_restrictive(violations: impl IntoIterator<Item = Self>) -> Option<Self> {
        violations
            .into_iter()
            .min_by_key(|exceeded| (exceeded.retryable, -exceeded.retry_after_seconds))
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
        for (unit, remaining) in [(Unit::Minute, 1), (Unit::Day, 60)] {
            let limit = tokens(unit, 60);
            assert_eq!(
                Counter::after(limit, 60, 12 * HOUR - SECOND).remaining(limit, 12 * HOUR),
                remaining
            );
        }
    }

    #[test]
    fn a_call_without_tokens_is_refused_only_by_a_limit_that_is_used_up() {
        let limit = tokens(Unit::Day, 10);
        assert!(Counter::after(limit, 9, 0).spend(&[limit], 0, 0).is_ok());
        assert!(Counter::after(limit, 10, 0).spend(&[limit], 0, 0).is_err());
    }

    #[test]
    fn a_lagging_clock_does_not_reopen_a_window() {
        let limit = tokens(Unit::Day, 10);
        assert_eq!(Counter::after(limit, 7, 12 * HOUR).remaining(limit, 12 * HOUR - SECOND), 3);
    }

    #[test]
    fn retry_after_is_the_longer_of_the_window_and_bucket_waits() {
        let limit = tokens(Unit::Minute, 100);
        for (spent_at, wait) in [(0, 60), (40 * SECOND, 30)] {
            let exceeded = Counter::after(limit, 100, spent_at).spend(&[limit], 50, spent_at);
            assert_eq!(exceeded.unwrap_err().retry_after_seconds, wait);
        }
    }

    #[test]
    fn a_non_retryable_violation_wins_over_the_longest_wait() {
        let limits = [tokens(Unit::Second, 100), requests(Unit::Day, 1)];
        let mut counter = Counter::default();
        counter.spend(&limits, 100, 0).unwrap();
        for (asked, expected) in [(100, (limits[1], 43_200, true)), (500, (limits[0], 1, false))] {
            let hit = counter.spend(&limits, asked, 0).unwrap_err();
            assert_eq!((hit.limit.limit, hit.retry_after_seconds, hit.retryable), expected);
        }
    }
}
