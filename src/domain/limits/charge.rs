//! One conditional write that adds a call to a counter.
//!
//! Other calls may write between the read that a charge was planned on and its own write. Instead
//! of requiring an unchanged counter, the charge carries ceilings, and succeeds as long as the
//! counter is still within them.

use super::bucket::DrainMark;
use super::counter::{Counter, LimitExceeded};
use super::level::EffectiveLimit;
use super::limit::Limit;
use super::window::Window;
use crate::domain::time::Timestamp;

/// Bounds the size of the update expression after a burst. Later calls remove the rest.
const MAX_MARKS_REMOVED: usize = 32;

#[derive(Debug)]
pub struct Charge {
    pub time: Timestamp,
    pub parts: Vec<LimitCharge>,
    /// Expired windows, whose counts the write removes.
    pub expired_windows: Vec<Window>,
}

/// The part of a charge that applies to one limit.
#[derive(Debug)]
pub struct LimitCharge {
    pub window: Window,
    pub amount: u64,
    /// The highest count that the window may have before the write.
    pub ceiling: Option<i128>,
    /// Set for a rate limit.
    pub bucket_charge: Option<BucketCharge>,
}

#[derive(Debug)]
pub struct BucketCharge {
    /// The highest total that the bucket may have before the write.
    pub ceiling: Option<i128>,
    pub mark: DrainMark,
    /// Older marks that the new one supersedes.
    pub superseded_marks: Vec<Timestamp>,
}

impl Charge {
    /// Plans the charge, or returns the limit that the call would exceed.
    pub fn checked(
        counter: &Counter,
        limits: &[EffectiveLimit],
        tokens: u64,
        now: Timestamp,
    ) -> Result<Self, LimitExceeded> {
        match counter.check(limits, tokens, now) {
            Some(exceeded) => Err(exceeded),
            None => Ok(Self::new(counter, limits, tokens, now, true)),
        }
    }

    /// Plans a charge that ignores thresholds, for tokens that have already been used.
    pub fn unchecked(
        counter: &Counter,
        limits: &[EffectiveLimit],
        tokens: u64,
        now: Timestamp,
    ) -> Self {
        Self::new(counter, limits, tokens, now, false)
    }

    /// The write fails once the counter's clock reaches this, because a new window may have
    /// started.
    pub fn expires_at(&self) -> Timestamp {
        Timestamp::from_millis((self.time.seconds() + 1) * 1000)
    }

    fn new(
        counter: &Counter,
        limits: &[EffectiveLimit],
        tokens: u64,
        now: Timestamp,
        is_checked: bool,
    ) -> Self {
        let time = counter.time(now);
        let part = |limit: &Limit| {
            let (state, required) =
                (counter.limit_state(limit, time), i128::from(limit.required(tokens)));
            let bucket = counter.buckets.get(&limit.dimension());
            let older_marks = bucket.into_iter().flat_map(|bucket| bucket.marks.range(..time));
            LimitCharge {
                window: state.window,
                amount: limit.cost(tokens),
                ceiling: is_checked.then_some(i128::from(limit.threshold) - required),
                bucket_charge: state.bucket_state.map(|bucket| BucketCharge {
                    ceiling: is_checked.then_some(bucket.total + bucket.remaining() - required),
                    mark: bucket.mark(),
                    superseded_marks: older_marks
                        .map(|(at, _)| *at)
                        .take(MAX_MARKS_REMOVED)
                        .collect(),
                }),
            }
        };
        let parts = limits.iter().map(|effective| part(&effective.limit)).collect();
        let expired_windows =
            counter.counts.keys().copied().filter(|window| window.end() <= time).collect();
        Self { time, parts, expired_windows }
    }
}

#[cfg(test)]
mod tests {
    use super::super::fixtures::*;
    use super::*;
    use crate::domain::limits::fixtures::SECOND;
    use crate::domain::limits::limit::Unit;

    fn planned(counter: &Counter, limit: Limit, tokens: u64, millis: i64) -> Charge {
        Charge::checked(counter, &level(&[limit]).limits, tokens, at(millis)).unwrap()
    }

    #[test]
    fn concurrent_charges_from_one_snapshot_succeed_exactly_up_to_the_limit() {
        // The daily window has 70 left. The minute's window is new, and its bucket has 70 left.
        for (limit, earlier) in [(tokens(Unit::Day, 100), 30), (tokens(Unit::Minute, 100), 80)] {
            for (each, fitting) in [(10, 7), (1, 70)] {
                let mut counter = Counter::after(limit, earlier, -30 * SECOND);
                let plans: Vec<_> = (0..99).map(|_| planned(&counter, limit, each, 0)).collect();
                assert_eq!(plans.iter().filter(|plan| counter.write(plan)).count(), fitting);
            }
        }
    }

    #[test]
    fn a_delayed_charge_succeeds_only_within_its_second() {
        let limit = tokens(Unit::Day, 100);
        for (other_write_at, succeeds) in [(999, true), (1000, false)] {
            let slow = planned(&Counter::default(), limit, 1, 100);
            assert_eq!(Counter::after(limit, 1, other_write_at).write(&slow), succeeds);
        }
    }

    #[test]
    fn a_charge_removes_superseded_marks_and_expired_windows() {
        let limit = requests(Unit::Second, 5);
        let mut counter = Counter::default();
        for (millis, count) in [(0, 1), (500, 2), (1000, 1)] {
            counter.spend(&[limit], 9, millis).unwrap();
            assert_eq!(counter.counts.values().collect::<Vec<_>>(), [&count]);
            assert_eq!(counter.buckets[&limit.dimension()].marks.len(), 1);
        }
    }
}
