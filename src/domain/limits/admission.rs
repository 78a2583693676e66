//! Plans a verify's charges across all its levels, and summarises the applied ones for the verdict.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::charge::Charge;
use super::counter::{Counter, LimitExceeded};
use super::level::{EffectiveLimit, Level};
use super::limit::LimitType;
use super::lost_race::LostRace;
use super::reservation::ReservedLevel;
use crate::domain::owner::CounterOwner;
use crate::domain::time::Timestamp;

/// A counter with capacity for fewer calls than this is nearly full: charges that are about to be
/// rolled back could exhaust it. An item takes at most 1,000 writes a second, and such a charge
/// lasts two round trips, far less than a quarter of a second.
const NEARLY_FULL_CALLS: u64 = 250;

/// One level's limits, and the last known state of its counter.
pub struct LevelState<'a> {
    pub level: &'a Level,
    pub counter: Counter,
    pub lost_race: Option<LostRace>,
}

/// Levels that are charged concurrently, in one round trip.
pub type ChargeBatch<'a> = Vec<LevelState<'a>>;

/// A charge that was applied, and the counter afterwards.
pub struct AppliedCharge {
    pub owner: CounterOwner,
    pub charge: Charge,
    pub after: Counter,
}

/// An effective limit, and how much of it remains after the call.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Allowance {
    #[serde(flatten)]
    pub limit: EffectiveLimit,
    pub remaining: u64,
}

#[derive(Default)]
pub struct Admission {
    pub allowances: Vec<Allowance>,
    /// The counters that were charged tokens, for the reservation.
    pub reserved_levels: Vec<ReservedLevel>,
}

impl LevelState<'_> {
    fn check(&self, tokens: u64, now: Timestamp) -> Option<LimitExceeded> {
        let Self { level, counter, lost_race } = self;
        let exceeded = counter.check(&level.limits, tokens, now);
        exceeded.or_else(|| lost_race.as_ref()?.check(counter, &level.limits, tokens, now))
    }

    /// Whether concurrent calls could exhaust one of its limits.
    pub fn is_nearly_full(&self, tokens: u64, now: Timestamp) -> bool {
        self.level.limits.iter().any(|EffectiveLimit { limit, .. }| {
            self.counter.limit_state(limit, now).remaining() / limit.required(tokens)
                < NEARLY_FULL_CALLS
        })
    }
}

/// Orders the charges for `states`, which are nearest first. Most rejections are evident from the
/// snapshot, and then nothing is written.
///
/// Charging all levels concurrently is fastest. But a call that its own group then rejects would
/// briefly hold capacity in the parent, and a sibling could be rejected because of it. So levels
/// that may be exhausted are charged sequentially, and all others together with the first of those.
pub fn plan_charges(
    states: Vec<LevelState>,
    tokens: u64,
    now: Timestamp,
) -> Result<Vec<ChargeBatch>, LimitExceeded> {
    let violations = states.iter().filter_map(|state| state.check(tokens, now));
    if let Some(exceeded) = LimitExceeded::most_restrictive(violations) {
        return Err(exceeded);
    }
    let (mut first, mut later, mut has_nearly_full_level) = (Vec::new(), Vec::new(), false);
    for state in states {
        if state.is_nearly_full(tokens, now) && std::mem::replace(&mut has_nearly_full_level, true)
        {
            later.push(vec![state]);
        } else {
            first.push(state);
        }
    }
    Ok(std::iter::once(first).chain(later).collect())
}

/// Lists allowances in the order of `levels`, whatever order they were charged in.
pub fn summarize_charges(levels: &[Level], charged: &[AppliedCharge]) -> Admission {
    let mut admission = Admission::default();
    for level in levels {
        for AppliedCharge { charge, after, .. } in
            charged.iter().filter(|applied| applied.owner == level.owner)
        {
            admission.allowances.extend(level.limits.iter().map(|effective| Allowance {
                limit: effective.clone(),
                remaining: after.limit_state(&effective.limit, charge.time).remaining(),
            }));
            let windows = charge.parts.iter().map(|part| part.window);
            let of_tokens = windows.filter(|window| window.kind == LimitType::Token);
            let units: Vec<_> = of_tokens.map(|window| window.unit).collect();
            if !units.is_empty() {
                admission.reserved_levels.push(ReservedLevel(
                    level.owner.clone(),
                    charge.time,
                    units,
                ));
            }
        }
    }
    admission
}

#[cfg(test)]
mod tests {
    use super::super::fixtures::*;
    use super::*;
    use crate::domain::limits::limit::Unit;

    /// Each batch's thresholds, for a call of 10 tokens on empty counters.
    fn batches(thresholds: &[u64]) -> Result<Vec<Vec<u64>>, LimitExceeded> {
        let levels: Vec<_> =
            thresholds.iter().map(|&threshold| level(&[tokens(Unit::Day, threshold)])).collect();
        let read = |level| LevelState { level, counter: Counter::default(), lost_race: None };
        let batches = plan_charges(levels.iter().map(read).collect(), 10, at(0))?;
        let of = |batch: &ChargeBatch| {
            batch.iter().map(|state| state.level.limits[0].limit.threshold).collect()
        };
        Ok(batches.iter().map(of).collect())
    }

    #[test]
    fn nearly_exhausted_levels_are_charged_sequentially() {
        let expected = [vec![90_000, 50, 2500], vec![2499], vec![70]];
        assert_eq!(batches(&[90_000, 50, 2499, 2500, 70]).unwrap(), expected);
    }

    #[test]
    fn a_violation_at_any_level_plans_no_write() {
        assert_eq!(batches(&[50, 9]).unwrap_err().limit.limit.threshold, 9);
    }

    #[test]
    fn an_admission_lists_nearest_first_and_reserves_only_token_limits() {
        let levels = [
            level(&[requests(Unit::Day, 5), tokens(Unit::Minute, 100)]),
            level(&[requests(Unit::Day, 9)]),
        ];
        let charged = levels.iter().rev().map(|level| {
            let mut after = Counter::default();
            let charge = Charge::unchecked(&after, &level.limits, 30, at(7));
            after.write(&charge);
            AppliedCharge { owner: level.owner.clone(), charge, after }
        });
        let Admission { allowances, reserved_levels } =
            summarize_charges(&levels, &charged.collect::<Vec<_>>());
        assert_eq!(
            allowances.iter().map(|allowance| allowance.remaining).collect::<Vec<_>>(),
            [4, 70, 8]
        );
        assert_eq!(
            reserved_levels,
            [ReservedLevel(levels[0].owner.clone(), at(7), vec![Unit::Minute])]
        );
    }
}
