//! Contention backoff at a saturated rate limit.
//!
//! Capacity then returns one call at a time. Every instance sees it and writes, and all but one
//! fail their condition (a thundering herd). So an instance that lost such a race rejects for a
//! second without writing. No caller within its limit is affected: with capacity for all its calls,
//! no write would have lost.

use super::counter::{Counter, LimitExceeded};
use super::level::EffectiveLimit;
use super::limit::Limit;
use crate::domain::time::Timestamp;

/// With capacity for this many calls, an instance writes even if it has just lost a race.
const MIN_CALLS_WORTH_RACING: u64 = 16;

#[derive(Clone)]
pub struct LostRace {
    at: Timestamp,
    limit: Limit,
    required: u64,
    /// The bucket's total. Only a refund lowers it, which frees capacity and ends the backoff.
    total: i128,
}

impl LostRace {
    /// For a call that fitted when the counter was read but not when it was written. `None` for a
    /// usage limit, whose capacity does not return gradually.
    pub fn of(counter: &Counter, limit: Limit, tokens: u64, now: Timestamp) -> Option<Self> {
        let total = counter.limit_state(&limit, now).bucket_state?.total;
        Some(Self { at: now, limit, required: limit.required(tokens), total })
    }

    /// `None` if the call should attempt its write.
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
        let is_saturated = state.remaining() / required < MIN_CALLS_WORTH_RACING
            && state.remaining() < self.limit.threshold;
        let is_same_race = now < self.at.plus_seconds(1)
            && required >= self.required
            && state.bucket_state?.total >= self.total;
        (is_saturated && is_same_race).then(|| LimitExceeded {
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
    fn the_loser_of_a_race_backs_off_for_a_second_unless_conditions_change() {
        let limit = tokens(Unit::Minute, 600);
        let full = Counter::after(limit, 600, -1);
        let race = LostRace::of(&full, limit, 2, at(0)).unwrap();
        let backs_off = |counter: &Counter, limit, tokens, millis| {
            race.check(counter, &level(&[limit]).limits, tokens, at(millis)).is_some()
        };
        assert!(backs_off(&full, limit, 2, 999));
        assert!(!backs_off(&full, limit, 2, 1000), "a second has passed");
        assert!(!backs_off(&full, limit, 1, 999), "the call is smaller");
        assert!(!backs_off(&full, tokens(Unit::Minute, 601), 2, 999), "the limit changed");
        assert!(!backs_off(&Counter::after(limit, 599, -1), limit, 2, 999), "tokens were refunded");
        assert!(
            !backs_off(&Counter::after(limit, 600, -9 * SECOND), limit, 2, 0),
            "there is capacity"
        );
    }
}
