//! The rolling part of a rate limit: a bucket that calls fill, and that drains one threshold a window.
//!
//! DynamoDB can add, but cannot take a maximum, so the level is not stored. A bucket holds the total
//! ever poured in, and marks that say how much of it had drained at some time. Each call adds to the
//! total and leaves a mark of its own. Such writes commute, so calls that fit never fail each other.
//!
//! Levels are in parts: one request or token times one window's milliseconds. A bucket then drains
//! its threshold in parts each millisecond, and nothing is ever rounded.

use std::collections::BTreeMap;

use crate::domain::group::Unit;
use crate::domain::meter::window::{Tally, length_in_millis};
use crate::domain::timestamp::Timestamp;

/// What would take longer than this to pay off is forgiven.
const LONGEST_DEBT_MILLIS: i128 = 60 * 60 * 1000;

#[derive(Clone, Copy, Debug)]
pub struct Mark {
    /// In parts.
    pub drained: i128,
    /// The threshold at which the rest drains, even if the limit is lowered meanwhile.
    pub rate: u64,
}

#[derive(Clone, Debug, Default)]
pub struct Bucket {
    pub total: i128,
    pub marks: BTreeMap<Timestamp, Mark>,
}

/// A bucket at one instant, under one threshold.
#[derive(Clone, Copy)]
pub struct Fill {
    pub total: i128,
    level: i128,
    rate: u64,
    threshold: u64,
    /// The parts in one request or token.
    parts: i128,
}

fn drain(level: i128, rate: u64, from: Timestamp, to: Timestamp) -> i128 {
    let (rate, millis) = (i128::from(rate), i128::from((to.millis() - from.millis()).max(0)));
    (level.min(rate * LONGEST_DEBT_MILLIS) - rate * millis).max(0)
}

impl Bucket {
    /// `tallies` are the last two windows', in order. They stand in for marks in a counter that has
    /// none, as format 1's release writes it.
    pub fn fill(&self, unit: Unit, threshold: u64, time: Timestamp, tallies: &[Tally]) -> Fill {
        let parts = i128::from(length_in_millis(unit));
        let rate =
            self.marks.values().next_back().map_or(threshold, |newest| newest.rate.max(threshold));
        let mut level = 0;
        for (&marked_at, mark) in &self.marks {
            let then = self.total.saturating_mul(parts).saturating_sub(mark.drained);
            level = level.max(drain(then, rate, marked_at, time));
        }
        if self.marks.is_empty() {
            let mut since = Timestamp::default();
            for tally in tallies {
                let count = tally.count.min(threshold.into()) as i128;
                level = drain(level, rate, since, tally.last_call) + count * parts;
                since = tally.last_call;
            }
            level = drain(level.min(i128::from(threshold) * parts), rate, since, time);
        }
        Fill { total: self.total, level, rate, threshold, parts }
    }

    /// How much of `amount`, poured in at `then`, is surely still there. The rest may have drained
    /// already, and taking that out too would make room twice.
    pub fn undrained(&self, unit: Unit, amount: u64, then: Timestamp, now: Timestamp) -> i128 {
        let parts = i128::from(length_in_millis(unit));
        let rate = self.marks.values().map(|mark| mark.rate).max().unwrap_or(0);
        (drain(i128::from(amount) * parts, rate, then, now) / parts).min(self.total)
    }
}

impl Fill {
    /// Whole requests or tokens. Below zero in debt.
    pub fn room(&self) -> i128 {
        (i128::from(self.threshold) * self.parts - self.level).div_euclid(self.parts)
    }

    pub fn millis_until_room_for(&self, amount: u64) -> i64 {
        let excess = self.level - (i128::from(self.threshold) - i128::from(amount)) * self.parts;
        let millis = (excess.max(0) as u128).div_ceil(self.rate.max(1).into());
        millis.try_into().unwrap_or(i64::MAX)
    }

    pub fn mark(&self) -> Mark {
        let drained = self.total.saturating_mul(self.parts).saturating_sub(self.level);
        Mark { drained, rate: if self.room() < 0 { self.rate } else { self.threshold } }
    }
}
