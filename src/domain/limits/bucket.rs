//! A leaky bucket, which smooths bursts at a fixed window's edge.
//!
//! Fixed windows alone would admit one full threshold at 12:00:59 and another at 12:01:00. So calls
//! also fill a bucket, whose capacity is the threshold and which drains that much per window. At 60
//! a minute it drains 1 a second: 60 calls at 12:00:59 fill it, one more fits at 12:01:00, and 30
//! fit at 12:01:29.
//!
//! The level cannot be stored directly: it must be clamped at zero, and a DynamoDB update can add
//! but has no `max`. A bucket stores the cumulative total added, and drain marks, each recording
//! how much had drained by some time. In the example the total is 60 and a mark says "0 drained by
//! 12:00:59". At 12:01:29 the level is 60 - 0 - 30 seconds of drain = 30. A call then raises the
//! total to 61 and writes the mark "30 drained by 12:01:29". These writes commute, so concurrent
//! calls that fit never conflict.
//!
//! Levels are fixed-point, scaled by the window's length in milliseconds. The bucket then drains
//! exactly `threshold` scaled units per millisecond, with no rounding.

use std::collections::BTreeMap;

use super::limit::Limit;
use super::window::window_millis;
use crate::domain::time::Timestamp;

/// Debt that would take longer than this to drain is discarded.
const MAX_DEBT_MILLIS: i128 = 60 * 60 * 1000;

#[derive(Clone, Copy, Debug)]
pub struct DrainMark {
    /// In scaled units.
    pub drained: i128,
    /// The drain rate per window from this mark on, kept even if the limit is later lowered.
    pub rate: u64,
}

#[derive(Clone, Debug, Default)]
pub struct LeakyBucket {
    pub total: i128,
    pub marks: BTreeMap<Timestamp, DrainMark>,
}

/// A bucket at one instant, under one threshold.
#[derive(Clone, Copy)]
pub struct BucketState {
    pub total: i128,
    fill: i128,
    rate: u64,
    threshold: u64,
    /// Scaled units per request or token.
    scale: i128,
}

fn drain(fill: i128, rate: u64, from: Timestamp, to: Timestamp) -> i128 {
    let (rate, millis) = (i128::from(rate), i128::from((to.millis() - from.millis()).max(0)));
    (fill.min(rate * MAX_DEBT_MILLIS) - rate * millis).max(0)
}

impl LeakyBucket {
    /// Concurrent calls each write a mark. An older mark keeps draining while the bucket is empty
    /// and so understates the level, which makes the highest level the correct one.
    pub fn state_at(&self, limit: &Limit, time: Timestamp) -> BucketState {
        let (threshold, scale) = (limit.threshold, i128::from(window_millis(limit.unit)));
        let rate =
            self.marks.values().next_back().map_or(threshold, |newest| newest.rate.max(threshold));
        let fills = self.marks.iter().map(|(&marked_at, mark)| {
            let fill_at_mark = self.total.saturating_mul(scale).saturating_sub(mark.drained);
            drain(fill_at_mark, rate, marked_at, time)
        });
        BucketState { total: self.total, fill: fills.max().unwrap_or(0), rate, threshold, scale }
    }

    /// Initialises the bucket as these bursts, oldest first, would have left it, capped at full.
    pub fn seed(
        &mut self,
        limit: &Limit,
        bursts: impl Iterator<Item = (Timestamp, u128)>,
        time: Timestamp,
    ) {
        let mut state = self.state_at(limit, time);
        let (full, mut since) = (i128::from(state.threshold) * state.scale, Timestamp::default());
        for (burst_at, count) in bursts {
            let added = count.min(state.threshold.into()) as i128 * state.scale;
            state.fill = drain(state.fill, state.rate, since, burst_at) + added;
            since = burst_at;
        }
        state.fill = drain(state.fill.min(full), state.rate, since, time);
        self.marks.insert(time, state.mark());
    }
}

impl BucketState {
    /// The remaining capacity in whole requests or tokens. Negative in debt.
    pub fn remaining(&self) -> i128 {
        (i128::from(self.threshold) * self.scale - self.fill).div_euclid(self.scale)
    }

    pub fn millis_until_available(&self, amount: u64) -> i64 {
        let excess = self.fill - (i128::from(self.threshold) - i128::from(amount)) * self.scale;
        let millis = (excess.max(0) as u128).div_ceil(self.rate.max(1).into());
        millis.try_into().unwrap_or(i64::MAX)
    }

    /// After a threshold is lowered, the excess keeps draining at the old rate. Otherwise calls
    /// that were within the old limit would become hours of debt.
    pub fn mark(&self) -> DrainMark {
        let drained = self.total.saturating_mul(self.scale).saturating_sub(self.fill);
        DrainMark { drained, rate: if self.remaining() < 0 { self.rate } else { self.threshold } }
    }
}

#[cfg(test)]
mod tests {
    use super::super::fixtures::*;
    use super::*;
    use crate::domain::limits::counter::Counter;
    use crate::domain::limits::fixtures::{HOUR, MINUTE, SECOND};
    use crate::domain::limits::limit::Unit;

    fn bucket_state(counter: &Counter, limit: Limit, millis: i64) -> BucketState {
        counter.buckets[&limit.dimension()].state_at(&limit, at(millis))
    }

    #[test]
    fn drains_one_threshold_per_window_and_stops_at_empty() {
        let limit = tokens(Unit::Minute, 60);
        let counter = Counter::after(limit, 60, 59 * SECOND);
        for (millis, remaining) in
            [(0, 0), (MINUTE - 1, 0), (MINUTE, 1), (89 * SECOND, 30), (HOUR, 60)]
        {
            assert_eq!(bucket_state(&counter, limit, millis).remaining(), remaining, "at {millis}");
        }
    }

    #[test]
    fn the_level_is_the_highest_that_any_mark_implies() {
        let limit = tokens(Unit::Minute, 60);
        let marks = [(0, 0), (10 * MINUTE, 5 * 60_000), (10 * MINUTE + 1, 9 * 60_000)];
        let marks = marks.map(|(millis, drained)| (at(millis), DrainMark { drained, rate: 60 }));
        let bucket = LeakyBucket { total: 25, marks: marks.into() };
        assert_eq!(bucket.state_at(&limit, at(10 * MINUTE + 1)).remaining(), 40);
    }

    #[test]
    fn debt_drains_at_the_rate_and_is_capped_at_an_hour() {
        let limit = tokens(Unit::Second, 100);
        for (reported, wait) in [(5000, 50 * SECOND), (u64::MAX, HOUR)] {
            let state = bucket_state(&Counter::after(limit, reported, 0), limit, 0);
            assert_eq!(state.millis_until_available(100), wait);
        }
    }

    #[test]
    fn waits_round_up_and_remaining_capacity_rounds_down() {
        let limit = tokens(Unit::Second, 3);
        assert_eq!(
            bucket_state(&Counter::after(limit, 3, 0), limit, 0).millis_until_available(1),
            334
        );
        assert_eq!(bucket_state(&Counter::after(limit, 4, 0), limit, 1).remaining(), -1);
    }

    #[test]
    fn a_lowered_limit_drains_at_the_old_rate_until_it_fits() {
        let (old, new) = (tokens(Unit::Minute, 6000), tokens(Unit::Minute, 60));
        let mut counter = Counter::after(old, 6000, 0);
        counter.add(new, 0, 30 * SECOND);
        assert_eq!(bucket_state(&counter, new, MINUTE).remaining(), 60);
        counter.add(new, 60, MINUTE);
        assert_eq!(bucket_state(&counter, new, MINUTE + SECOND).remaining(), 1);
    }

    #[test]
    fn a_raised_limit_drains_at_the_new_rate_at_once() {
        let counter = Counter::after(tokens(Unit::Minute, 60), 60, 0);
        assert_eq!(bucket_state(&counter, tokens(Unit::Minute, 120), 10 * SECOND).remaining(), 80);
    }

    #[test]
    fn seeding_replays_bursts_and_is_capped_at_full() {
        let limit = tokens(Unit::Minute, 60);
        for (first, second, remaining) in [(30, 10, 40), (500, 0, 20), (60, 60, 10)] {
            let (mut bucket, bursts) =
                (LeakyBucket::default(), [(at(0), first), (at(10_000), second)]);
            bucket.seed(&limit, bursts.into_iter(), at(20_000));
            assert_eq!(bucket.state_at(&limit, at(20_000)).remaining(), remaining);
        }
    }
}
