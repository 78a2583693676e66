//! What one group has spent on one model: whether a call fits, and what has to stay true for it to
//! be counted.
//!
//! A call has to fit its clock window, which is exact, and for a rate limit its bucket too. A counter
//! remembers the latest time it was written at, and an instance whose clock is behind uses that.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::domain::group::{Limit, LimitType, Unit};
use crate::domain::lineage::EffectiveLimit;
use crate::domain::meter::bucket::{Bucket, Fill, Mark};
use crate::domain::meter::window::{Tally, Window};
use crate::domain::timestamp::Timestamp;

/// Keeps one update's expression small after a flood. Later calls remove the rest.
const MOST_MARKS_REMOVED: usize = 32;

pub type BucketName = (LimitType, Unit);

#[derive(Clone, Debug, Default)]
pub struct Counter {
    pub clock: Timestamp,
    pub tallies: BTreeMap<Window, Tally>,
    pub buckets: BTreeMap<BucketName, Bucket>,
}

#[derive(Debug)]
pub struct Refusal {
    pub limit: EffectiveLimit,
    pub retry_after_seconds: i64,
    /// Not if the call is larger than the threshold.
    pub retryable: bool,
}

/// A limit in force, and what is left of it after a call.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Allowance {
    #[serde(flatten)]
    pub limit: EffectiveLimit,
    pub remaining: u64,
}

/// One write to a counter. It is right as long as every ceiling holds, and the counter's clock has
/// not left the second of `time`.
#[derive(Debug)]
pub struct Charge {
    pub time: Timestamp,
    pub parts: Vec<Part>,
    pub finished: Vec<Window>,
}

/// A charge's share for one limit. A ceiling is the highest value allowed before the write.
#[derive(Debug)]
pub struct Part {
    pub window: Window,
    pub amount: u64,
    pub ceiling: Option<i128>,
    pub pour: Option<Pour>,
}

#[derive(Debug)]
pub struct Pour {
    pub ceiling: Option<i128>,
    pub mark: Mark,
    /// The marks that the new one sums up.
    pub replaces: Vec<Timestamp>,
}

/// What to take back from one window, and from its bucket.
pub struct Refund {
    pub window: Window,
    pub from_window: u64,
    pub from_bucket: i128,
}

/// One limit's state at one instant.
pub struct Gauge {
    window: Window,
    threshold: u64,
    count: i128,
    pub fill: Option<Fill>,
}

pub fn cost(limit: &Limit, tokens: u64) -> u64 {
    match limit.kind {
        LimitType::Request => 1,
        LimitType::Token => tokens,
    }
}

/// A call that names no tokens still needs the limit not to be used up.
pub fn need(limit: &Limit, tokens: u64) -> u64 {
    cost(limit, tokens).max(1)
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

impl Counter {
    pub fn time(&self, now: Timestamp) -> Timestamp {
        now.max(self.clock)
    }

    pub fn gauge(&self, limit: &Limit, now: Timestamp) -> Gauge {
        let (Limit { kind, unit, threshold }, time) = (*limit, self.time(now));
        let window = Window::at(kind, unit, time);
        let count = self.tallies.get(&window).map_or(0, |tally| tally.count as i128);
        let fill = window.previous().map(|previous| {
            let tallies: Vec<Tally> =
                self.tallies.range(previous..=window).map(|(_, tally)| *tally).collect();
            self.buckets
                .get(&(kind, unit))
                .unwrap_or(&Bucket::default())
                .fill(unit, threshold, time, &tallies)
        });
        Gauge { window, threshold, count, fill }
    }

    /// Counts the call whatever the thresholds say.
    pub fn record(&self, limits: &[EffectiveLimit], tokens: u64, now: Timestamp) -> Charge {
        self.charge(limits, tokens, now, false)
    }

    /// Counts the call if it fits every limit.
    pub fn admit(
        &self,
        limits: &[EffectiveLimit],
        tokens: u64,
        now: Timestamp,
    ) -> Result<Charge, Refusal> {
        let mut refusals = Vec::new();
        for in_force in limits {
            let (gauge, need) = (self.gauge(&in_force.limit, now), need(&in_force.limit, tokens));
            if gauge.room() < need {
                refusals.push(Refusal {
                    limit: in_force.clone(),
                    retry_after_seconds: gauge.wait(need, self.time(now)),
                    retryable: need <= in_force.limit.threshold,
                });
            }
        }
        Refusal::longest(refusals).map_or_else(|| Ok(self.charge(limits, tokens, now, true)), Err)
    }

    fn charge(
        &self,
        limits: &[EffectiveLimit],
        tokens: u64,
        now: Timestamp,
        has_ceilings: bool,
    ) -> Charge {
        let time = self.time(now);
        let part = |EffectiveLimit { limit, .. }: &EffectiveLimit| {
            let (gauge, need) = (self.gauge(limit, time), i128::from(need(limit, tokens)));
            let marks = self
                .buckets
                .get(&(limit.kind, limit.unit))
                .into_iter()
                .flat_map(|bucket| bucket.marks.keys());
            Part {
                window: gauge.window,
                amount: cost(limit, tokens),
                ceiling: has_ceilings.then_some(i128::from(limit.threshold) - need),
                pour: gauge.fill.map(|fill| Pour {
                    ceiling: has_ceilings.then_some(fill.total + fill.room() - need),
                    mark: fill.mark(),
                    replaces: marks
                        .copied()
                        .filter(|&older| older < time)
                        .take(MOST_MARKS_REMOVED)
                        .collect(),
                }),
            }
        };
        let finished =
            self.tallies.keys().copied().filter(|window| !window.matters_at(time)).collect();
        Charge { time, parts: limits.iter().map(part).collect(), finished }
    }

    /// Gives back what was charged to these windows at `then`, as far as they still last.
    pub fn refunds(&self, taken: &[(Window, u64)], then: Timestamp, now: Timestamp) -> Vec<Refund> {
        let time = self.time(now);
        let mut refunds = Vec::new();
        for &(window, amount) in taken.iter().filter(|(window, _)| time < window.end()) {
            let count = self.tallies.get(&window).map_or(0, |tally| tally.count);
            let from_window = amount.min(count.try_into().unwrap_or(u64::MAX));
            let bucket = self.buckets.get(&(window.kind, window.unit));
            let from_bucket =
                bucket.map_or(0, |bucket| bucket.undrained(window.unit, from_window, then, time));
            if from_window > 0 {
                refunds.push(Refund { window, from_window, from_bucket });
            }
        }
        refunds
    }
}

impl Refusal {
    /// A retry is pointless until the slowest limit has room, or for ever. The first wins a tie.
    pub fn longest(refusals: impl IntoIterator<Item = Self>) -> Option<Self> {
        refusals.into_iter().min_by_key(|refusal| (refusal.retryable, -refusal.retry_after_seconds))
    }
}
