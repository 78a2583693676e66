//! Saves writes at a rate limit that is full.
//!
//! Room then comes back a call at a time. Every instance sees it, all of them write, and all but one
//! write in vain. So an instance that has lost such a race refuses for a second without trying. That
//! refuses no fair caller: had there been room for all their calls, there would have been no loser.

use super::counter::{Counter, LimitExceeded};
use super::level::EffectiveLimit;
use super::limit::Limit;
use crate::domain::time::Timestamp;

/// With room for this many calls, an instance that has just lost a race tries all the same.
const MIN_CALLS_WORTH_RACING: u64 = 16;

#[derive(Clone)]
pub struct LostRace {
    at: Timestamp,
    limit: Limit,
    required: u64,
    /// The bucket's. Only a refund lowers it, and that makes room which is worth a try.
    total: i128,
}

impl LostRace {
    /// For a call that fitted when the counter was read, and no longer did when it was written.
    /// `None` for a usage limit, whose room does not come back bit by bit.
    pub fn of(counter: &Counter, limit: Limit, tokens: u64, now: Timestamp) -> Option<Self> {
        let total = counter.limit_state(&limit, now).bucket_state?.total;
        Some(Self { at: now, limit, required: limit.required(tokens), total })
    }

    /// `None` if this call should try.
    pub fn check(
        &self,
        counter: &Counter,
        limits: &[EffectiveLimit],
        tokens: u64,
        now: Timestamp,
    ) -> Option<LimitExceeded> {
        let effective = limits.iter().find(|effective| effective.limit == self.limit)?;
        let (state, required) =
            (counter.limit_state(&self.limit, now), self.limit.required(tokens));
        let is_nearly_full = state.remaining() / required < MIN_CALLS_WORTH_RACING
            && state.remaining() < self.limit.threshold;
        let is_same_race = now < self.at.plus_seconds(1)
            && required >= self.required
            && state.bucket_state?.total >= self.total;
        (is_nearly_full && is_same_race).then(|| LimitExceeded {
            limit: effective.clone(),
            retry_after_seconds: 1,
            retryable: true,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::super::fixtures::*;
    use super::*;
    use crate::domain::limits::fixtures::SECOND;
    use crate::domain::limits::limit::Unit;

    #[test]
    fn a_loser_sits_out_for_a_second_unless_something_has_changed() {
        let limit = tokens(Unit::Minute, 600);
        let full = Counter::after(limit, 600, -1);
        let race = LostRace::of(&full, limit, 2, at(0)).unwrap();
        let backs_off = |counter: &Counter, limit, tokens, millis| {
            race.check(counter, &level(&[limit]).limits, tokens, at(millis)).is_some()
        };
        assert!(backs_off(&full, limit, 2, 999));
        assert!(!backs_off(&full, limit, 2, 1000), "a second has passed");
        assert!(!backs_off(&full, limit, 1, 999), "the call is smaller");
        assert!(!backs_off(&full, tokens(Unit::Minute, 601), 2, 999), "the limit is another");
        assert!(!backs_off(&Counter::after(limit, 599, -1), limit, 2, 999), "tokens went back");
        assert!(!backs_off(&Counter::after(limit, 600, -9 * SECOND), limit, 2, 0), "there is room");
    }
}
