//! Plans a verify's spend over all its levels, and makes the receipt for what landed.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::charge::Charge;
use super::counter::{Counter, LimitExceeded};
use super::level::{EffectiveLimit, Level};
use super::limit::LimitType;
use super::lost_race::LostRace;
use super::owner::CounterOwner;
use super::reservation::ReservedLevel;
use crate::domain::time::Timestamp;

/// More calls than can be in flight at once.
const MAX_CALLS_IN_FLIGHT: u64 = 2000;

/// One level's limits, and what is known of its counter.
pub struct LevelState<'a> {
    pub level: &'a Level,
    pub counter: Counter,
    pub lost_race: Option<LostRace>,
}

/// Levels that are charged at the same time, in one round trip.
pub type ChargeBatch<'a> = Vec<LevelState<'a>>;

/// A charge that landed, and the counter as it was afterwards.
pub struct AppliedCharge {
    pub owner: CounterOwner,
    pub charge: Charge,
    pub after: Counter,
}

/// A limit in force, and what is left of it after a call.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Allowance {
    #[serde(flatten)]
    pub limit: EffectiveLimit,
    pub remaining: u64,
}

#[derive(Default)]
pub struct Admission {
    pub allowances: Vec<Allowance>,
    /// Where tokens were taken, for the reservation.
    pub reserved_levels: Vec<ReservedLevel>,
}

impl LevelState<'_> {
    fn check(&self, tokens: u64, now: Timestamp) -> Option<LimitExceeded> {
        let Self { level, counter, lost_race } = self;
        let exceeded = counter.check(&level.limits, tokens, now);
        exceeded.or_else(|| lost_race.as_ref()?.check(counter, &level.limits, tokens, now))
    }

    /// Whether the calls that are in flight could fill one of its limits.
    fn may_be_exhausted(&self, tokens: u64, now: Timestamp) -> bool {
        self.level.limits.iter().any(|EffectiveLimit { limit, .. }| {
            self.counter.limit_state(limit, now).remaining() / limit.required(tokens)
                < MAX_CALLS_IN_FLIGHT
        })
    }
}

/// The order in which to charge `states`, which are nearest first. Most refusals are plain from
/// what was read, and then nothing is written.
///
/// Charging all levels at once is quickest. But a call that its own group then refuses would for a
/// moment hold room in the parent, and a sibling could be refused for that. So levels that may fill
/// up are charged one after another, and all the others go with the first of them.
pub fn plan_charges(
    states: Vec<LevelState>,
    tokens: u64,
    now: Timestamp,
) -> Result<Vec<ChargeBatch>, LimitExceeded> {
    let violations = states.iter().filter_map(|state| state.check(tokens, now));
    if let Some(exceeded) = LimitExceeded::most_restrictive(violations) {
        return Err(exceeded);
    }
    let (mut first, mut later, mut has_contended_level) = (Vec::new(), Vec::new(), false);
    for state in states {
        if state.may_be_exhausted(tokens, now) && std::mem::replace(&mut has_contended_level, true)
        {
            later.push(vec![state]);
        } else {
            first.push(state);
        }
    }
    Ok(std::iter::once(first).chain(later).collect())
}

/// In the order of `levels`, whatever order they were charged in.
pub fn admission(levels: &[Level], charged: &[AppliedCharge]) -> Admission {
    let mut admission = Admission::default();
    for level in levels {
        for AppliedCharge { charge, after, .. } in
            charged.iter().filter(|it| it.owner == level.owner)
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

    /// Each wave's thresholds, for a call of 10 tokens on new counters.
    fn batches(thresholds: &[u64]) -> Result<Vec<Vec<u64>>, LimitExceeded> {
        let levels: Vec<_> = thresholds.iter().map(|&it| level(&[tokens(Unit::Day, it)])).collect();
        let read = |level| LevelState { level, counter: Counter::default(), lost_race: None };
        let batches = plan_charges(levels.iter().map(read).collect(), 10, at(0))?;
        let of = |batch: &ChargeBatch| {
            batch.iter().map(|it| it.level.limits[0].limit.threshold).collect()
        };
        Ok(batches.iter().map(of).collect())
    }

    #[test]
    fn levels_that_may_fill_up_go_in_turn_and_the_rest_with_the_first() {
        let expected = [vec![90_000, 50, 20_000], vec![19_999], vec![70]];
        assert_eq!(batches(&[90_000, 50, 19_999, 20_000, 70]).unwrap(), expected);
    }

    #[test]
    fn a_refusal_at_any_level_plans_no_write() {
        assert_eq!(batches(&[50, 9]).unwrap_err().limit.limit.threshold, 9);
    }

    #[test]
    fn a_receipt_is_nearest_first_and_names_only_where_tokens_were_taken() {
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
            admission(&levels, &charged.collect::<Vec<_>>());
        assert_eq!(allowances.iter().map(|it| it.remaining).collect::<Vec<_>>(), [4, 70, 8]);
        assert_eq!(
            reserved_levels,
            [ReservedLevel(levels[0].owner.clone(), at(7), vec![Unit::Minute])]
        );
    }
}
