//! One write that adds a call to a counter.
//!
//! Other calls may write between the read that a charge was planned on and its own write. It need not
//! start over for that: it carries ceilings, and is right as long as the counter is still under them.

use super::bucket::Mark;
use super::counter::{Counter, Refusal};
use super::level::EffectiveLimit;
use super::limit::Limit;
use super::window::Window;
use crate::domain::time::Timestamp;

/// Keeps one update's expression small after a flood. Later calls remove the rest.
const MOST_MARKS_REMOVED: usize = 32;

#[derive(Debug)]
pub struct Charge {
    pub time: Timestamp,
    pub parts: Vec<Part>,
    /// Windows whose counts are no longer needed.
    pub ended: Vec<Window>,
}

/// A charge's share for one limit.
#[derive(Debug)]
pub struct Part {
    pub window: Window,
    pub amount: u64,
    /// The highest count that the window may have before the write.
    pub ceiling: Option<i128>,
    /// For a rate limit.
    pub pour: Option<Pour>,
}

#[derive(Debug)]
pub struct Pour {
    /// The highest total that the bucket may have before the write.
    pub ceiling: Option<i128>,
    pub mark: Mark,
    /// The marks that the new one sums up.
    pub replaces: Vec<Timestamp>,
}

impl Charge {
    /// Counts the call if it fits every limit.
    pub fn within_limits(
        counter: &Counter,
        limits: &[EffectiveLimit],
        tokens: u64,
        now: Timestamp,
    ) -> Result<Self, Refusal> {
        match counter.refusal(limits, tokens, now) {
            Some(refusal) => Err(refusal),
            None => Ok(Self::new(counter, limits, tokens, now, true)),
        }
    }

    /// Counts tokens that have been used already, whatever the thresholds say.
    pub fn regardless(
        counter: &Counter,
        limits: &[EffectiveLimit],
        tokens: u64,
        now: Timestamp,
    ) -> Self {
        Self::new(counter, limits, tokens, now, false)
    }

    /// Once the counter's clock has reached this, a new window may have begun, and the write fails.
    pub fn expires_at(&self) -> Timestamp {
        Timestamp::from_millis((self.time.seconds() + 1) * 1000)
    }

    fn new(
        counter: &Counter,
        limits: &[EffectiveLimit],
        tokens: u64,
        now: Timestamp,
        has_ceilings: bool,
    ) -> Self {
        let time = counter.time(now);
        let part = |limit: &Limit| {
            let (gauge, need) = (counter.gauge(limit, time), i128::from(limit.need(tokens)));
            let bucket = counter.buckets.get(&limit.measure());
            let older_marks = bucket.into_iter().flat_map(|bucket| bucket.marks.range(..time));
            Part {
                window: gauge.window,
                amount: limit.cost(tokens),
                ceiling: has_ceilings.then_some(i128::from(limit.threshold) - need),
                pour: gauge.fill.map(|fill| Pour {
                    ceiling: has_ceilings.then_some(fill.total + fill.room() - need),
                    mark: fill.mark(),
                    replaces: older_marks.map(|(at, _)| *at).take(MOST_MARKS_REMOVED).collect(),
                }),
            }
        };
        let parts = limits.iter().map(|in_force| part(&in_force.limit)).collect();
        let ended = counter.counts.keys().copied().filter(|window| window.end() <= time).collect();
        Self { time, parts, ended }
    }
}

#[cfg(test)]
mod tests {
    use super::super::fixtures::*;
    use super::*;
    use crate::domain::limits::fixtures::SECOND;
    use crate::domain::limits::limit::Unit;

    fn planned(counter: &Counter, limit: Limit, tokens: u64, millis: i64) -> Charge {
        Charge::within_limits(counter, &level(&[limit]).limits, tokens, at(millis)).unwrap()
    }

    #[test]
    fn of_calls_planned_on_one_read_exactly_those_that_fit_land() {
        // The day's window has room for 70. The minute's is new, and its bucket has room for 70.
        for (limit, earlier) in [(tokens(Unit::Day, 100), 30), (tokens(Unit::Minute, 100), 80)] {
            for (each, fitting) in [(10, 7), (1, 70)] {
                let mut counter = Counter::after(limit, earlier, -30 * SECOND);
                let plans: Vec<_> = (0..99).map(|_| planned(&counter, limit, each, 0)).collect();
                assert_eq!(plans.iter().filter(|plan| counter.write(plan)).count(), fitting);
            }
        }
    }

    #[test]
    fn a_charge_lands_late_within_its_second_and_not_after() {
        let limit = tokens(Unit::Day, 100);
        for (rival_at, lands) in [(999, true), (1000, false)] {
            let slow = planned(&Counter::default(), limit, 1, 100);
            assert_eq!(Counter::after(limit, 1, rival_at).write(&slow), lands);
        }
    }

    #[test]
    fn a_charge_clears_the_marks_and_windows_that_it_makes_needless() {
        let limit = requests(Unit::Second, 5);
        let mut counter = Counter::default();
        for (millis, count) in [(0, 1), (500, 2), (1000, 1)] {
            counter.spend(&[limit], 9, millis).unwrap();
            assert_eq!(counter.counts.values().collect::<Vec<_>>(), [&count]);
            assert_eq!(counter.buckets[&limit.measure()].marks.len(), 1);
        }
    }
}
