//! Unit-test helpers: limits, and an in-memory model of DynamoDB's conditional updates.

use super::charge::Charge;
use super::counter::{Counter, LimitExceeded};
use super::level::{EffectiveLimit, Level};
use super::limit::{Limit, LimitType, Unit};
use super::refund::WindowRefund;
use crate::domain::id::GroupId;
use crate::domain::owner::CounterOwner;
use crate::domain::time::Timestamp;

pub const SECOND: i64 = 1000;
pub const MINUTE: i64 = 60 * SECOND;
pub const HOUR: i64 = 60 * MINUTE;

/// This many milliseconds after 2030-01-01T12:00:00Z.
pub fn at(millis: i64) -> Timestamp {
    Timestamp::from_millis(1_893_499_200_000 + millis)
}

pub fn tokens(unit: Unit, threshold: u64) -> Limit {
    Limit { kind: LimitType::Token, unit, threshold }
}

pub fn requests(unit: Unit, threshold: u64) -> Limit {
    Limit { kind: LimitType::Request, unit, threshold }
}

pub fn level(limits: &[Limit]) -> Level {
    let group = GroupId::random_root();
    let effective = |&limit| EffectiveLimit {
        limit,
        source_group: group.clone(),
        source_key: None,
        follower_group: None,
    };
    Level { limits: limits.iter().map(effective).collect(), owner: CounterOwner::Group(group) }
}

impl Counter {
    /// False, with nothing changed, if the write's condition fails.
    pub fn write(&mut self, charge: &Charge) -> bool {
        let condition_holds = charge.parts.iter().all(|part| {
            let total = self.buckets.get(&part.window.dimension()).map_or(0, |bucket| bucket.total);
            part.ceiling.is_none_or(|ceiling| self.count(part.window) as i128 <= ceiling)
                && part
                    .bucket_charge
                    .as_ref()
                    .and_then(|bucket_charge| bucket_charge.ceiling)
                    .is_none_or(|ceiling| total <= ceiling)
        });
        if !condition_holds || self.clock >= charge.expires_at() {
            return false;
        }
        self.clock = self.clock.max(charge.time);
        for part in &charge.parts {
            *self.counts.entry(part.window).or_default() += u128::from(part.amount);
            if let Some(bucket_charge) = &part.bucket_charge {
                let bucket = self.buckets.entry(part.window.dimension()).or_default();
                bucket.total += i128::from(part.amount);
                bucket.marks.retain(|time, _| !bucket_charge.superseded_marks.contains(time));
                bucket.marks.insert(charge.time, bucket_charge.mark);
            }
        }
        self.counts.retain(|window, _| !charge.expired_windows.contains(window));
        true
    }

    pub fn write_refunds(&mut self, refunds: &[WindowRefund]) {
        for &WindowRefund { window, from_window, from_bucket } in refunds {
            self.counts.entry(window).and_modify(|count| *count -= u128::from(from_window));
            self.buckets.entry(window.dimension()).and_modify(|bucket| bucket.total -= from_bucket);
        }
    }

    /// Plans and applies one call, with no concurrent writer.
    pub fn spend(
        &mut self,
        limits: &[Limit],
        tokens: u64,
        millis: i64,
    ) -> Result<(), LimitExceeded> {
        let charge = Charge::checked(self, &level(limits).limits, tokens, at(millis))?;
        assert!(self.write(&charge));
        Ok(())
    }

    pub fn add(&mut self, limit: Limit, tokens: u64, millis: i64) {
        let charge = Charge::unchecked(self, &level(&[limit]).limits, tokens, at(millis));
        assert!(self.write(&charge));
    }

    pub fn after(limit: Limit, tokens: u64, millis: i64) -> Self {
        let mut counter = Self::default();
        counter.add(limit, tokens, millis);
        counter
    }

    pub fn remaining(&self, limit: Limit, millis: i64) -> u64 {
        self.limit_state(&limit, at(millis)).remaining()
    }
}
