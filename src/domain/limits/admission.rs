//! Plans a verify's spend over all its levels, and makes the receipt for what landed.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::charge::Charge;
use super::counter::{Counter, Refusal};
use super::level::{EffectiveLimit, Level};
use super::limit::LimitType;
use super::lost_race::LostRace;
use super::owner::Owner;
use super::reservation::Taken;
use crate::domain::time::Timestamp;

/// More calls than can be in flight at once.
const ROOMY_CALLS: u64 = 2000;

/// One level's limits, and what is known of its counter.
pub struct Reading<'a> {
    pub level: &'a Level,
    pub counter: Counter,
    pub lost_race: Option<LostRace>,
}

/// Levels that are charged at the same time, in one round trip.
pub type Wave<'a> = Vec<Reading<'a>>;

/// A charge that landed, and the counter as it was afterwards.
pub struct Charged {
    pub owner: Owner,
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
pub struct Receipt {
    pub allowances: Vec<Allowance>,
    /// Where tokens were taken, for the reservation.
    pub taken: Vec<Taken>,
}

impl Reading<'_> {
    fn refusal(&self, tokens: u64, now: Timestamp) -> Option<Refusal> {
        let Self { level, counter, lost_race } = self;
        let refusal = counter.refusal(&level.limits, tokens, now);
        refusal.or_else(|| lost_race.as_ref()?.refusal(counter, &level.limits, tokens, now))
    }

    /// Whether the calls that are in flight could fill one of its limits.
    fn may_fill_up(&self, tokens: u64, now: Timestamp) -> bool {
        self.level.limits.iter().any(|EffectiveLimit { limit, .. }| {
            self.counter.gauge(limit, now).room() / limit.need(tokens) < ROOMY_CALLS
        })
    }
}

/// The order in which to charge `readings`, which are nearest first. Most refusals are plain from
/// what was read, and then nothing is written.
///
/// Charging all levels at once is quickest. But a call that its own group then refuses would for a
/// moment hold room in the parent, and a sibling could be refused for that. So levels that may fill
/// up are charged one after another, and all the others go with the first of them.
pub fn plan_charges(
    readings: Vec<Reading>,
    tokens: u64,
    now: Timestamp,
) -> Result<Vec<Wave>, Refusal> {
    let refusals = readings.iter().filter_map(|reading| reading.refusal(tokens, now));
    if let Some(refusal) = Refusal::longest(refusals) {
        return Err(refusal);
    }
    let (mut first, mut later, mut has_met_one) = (Vec::new(), Vec::new(), false);
    for reading in readings {
        if reading.may_fill_up(tokens, now) && std::mem::replace(&mut has_met_one, true) {
            later.push(vec![reading]);
        } else {
            first.push(reading);
        }
    }
    Ok(std::iter::once(first).chain(later).collect())
}

/// In the order of `levels`, whatever order they were charged in.
pub fn receipt(levels: &[Level], charged: &[Charged]) -> Receipt {
    let mut receipt = Receipt::default();
    for level in levels {
        for Charged { charge, after, .. } in charged.iter().filter(|it| it.owner == level.owner) {
            receipt.allowances.extend(level.limits.iter().map(|in_force| Allowance {
                limit: in_force.clone(),
                remaining: after.gauge(&in_force.limit, charge.time).room(),
            }));
            let windows = charge.parts.iter().map(|part| part.window);
            let of_tokens = windows.filter(|window| window.kind == LimitType::Token);
            let units: Vec<_> = of_tokens.map(|window| window.unit).collect();
            if !units.is_empty() {
                receipt.taken.push(Taken(level.owner.clone(), charge.time, units));
            }
        }
    }
    receipt
}

#[cfg(test)]
mod tests {
    use super::super::fixtures::*;
    use super::*;
    use crate::domain::limits::limit::Unit;

    /// Each wave's thresholds, for a call of 10 tokens on new counters.
    fn waves(thresholds: &[u64]) -> Result<Vec<Vec<u64>>, Refusal> {
        let levels: Vec<_> = thresholds.iter().map(|&it| level(&[tokens(Unit::Day, it)])).collect();
        let read = |level| Reading { level, counter: Counter::default(), lost_race: None };
        let waves = plan_charges(levels.iter().map(read).collect(), 10, at(0))?;
        let of = |wave: &Wave| wave.iter().map(|it| it.level.limits[0].limit.threshold).collect();
        Ok(waves.iter().map(of).collect())
    }

    #[test]
    fn levels_that_may_fill_up_go_in_turn_and_the_rest_with_the_first() {
        let expected = [vec![90_000, 50, 20_000], vec![19_999], vec![70]];
        assert_eq!(waves(&[90_000, 50, 19_999, 20_000, 70]).unwrap(), expected);
    }

    #[test]
    fn a_refusal_at_any_level_plans_no_write() {
        assert_eq!(waves(&[50, 9]).unwrap_err().limit.limit.threshold, 9);
    }

    #[test]
    fn a_receipt_is_nearest_first_and_names_only_where_tokens_were_taken() {
        let levels = [
            level(&[requests(Unit::Day, 5), tokens(Unit::Minute, 100)]),
            level(&[requests(Unit::Day, 9)]),
        ];
        let charged = levels.iter().rev().map(|level| {
            let mut after = Counter::default();
            let charge = Charge::regardless(&after, &level.limits, 30, at(7));
            after.write(&charge);
            Charged { owner: level.owner.clone(), charge, after }
        });
        let Receipt { allowances, taken } = receipt(&levels, &charged.collect::<Vec<_>>());
        assert_eq!(allowances.iter().map(|it| it.remaining).collect::<Vec<_>>(), [4, 70, 8]);
        assert_eq!(taken, [Taken(levels[0].owner.clone(), at(7), vec![Unit::Minute])]);
    }
}
