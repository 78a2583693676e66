//! Spending from counters: one item per group and model, one conditional update per level.
//!
//! Transactions on a busy item would conflict with each other, so a cascade is charged level by
//! level and given back on a refusal. A charge may land twice and a refund never does: doubt always
//! counts too much.

use futures_util::future::join_all;

use crate::domain::group::LimitType;
use crate::domain::id::{GroupId, Id};
use crate::domain::lineage::{EffectiveLimit, Level};
use crate::domain::meter::counter::{Allowance, Charge, Counter, Refusal, need};
use crate::domain::meter::reservation::Taken;
use crate::domain::meter::window::Window;
use crate::domain::timestamp::Timestamp;
use crate::store::dynamo::backoff::Backoff;
use crate::store::dynamo::client::Store;
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::write::Outcome;
use crate::store::items::address::Address;
use crate::store::items::counter as counter_item;
use crate::store::items::snapshot::Snapshot;
use crate::store::memory::Loss;

/// Room for more calls than can be in flight, so that charges which are refunded refuse nobody.
const ROOMY_CALLS: u64 = 2000;
/// With room for this many calls, an instance that has just lost a race tries all the same.
const WORTH_RACING_FOR: u64 = 16;

#[must_use]
pub enum Spend {
    Admitted { allowances: Vec<Allowance>, taken: Vec<Taken> },
    Refused(Refusal),
}

enum Charged {
    /// With the counter as it was afterwards.
    Landed(Charge, Counter),
    Refused(Refusal, Counter),
}

/// The counters that one call spends from.
pub struct Meter<'a> {
    pub store: &'a Store,
    pub slug: &'a str,
    /// Holds the counters as they were a moment ago.
    pub seen: &'a Snapshot,
    pub now: Timestamp,
}

impl Meter<'_> {
    /// Spends one request and `tokens` at every level, or at none. `levels` are nearest first.
    pub async fn spend(&self, levels: &[Level], tokens: u64) -> Result<Spend, StoreError> {
        // Most refusals are plain from what was read, and then nothing is written.
        let mut refusals = Vec::new();
        // Tight levels go one after another, so that a call which its own group refuses never holds
        // room that a sibling needs. All others go with the first of them.
        let mut waves: Vec<Vec<(usize, &Level)>> = vec![Vec::new()];
        let mut tight_levels = 0;
        for (depth, level) in levels.iter().enumerate() {
            let counter = self.seen.counter(&level.group, self.slug)?;
            let refusal = counter.admit(&level.limits, tokens, self.now).err();
            refusals.extend(refusal.or_else(|| self.sits_out(level, &counter, tokens)));
            let is_tight = level.limits.iter().any(|EffectiveLimit { limit, .. }| {
                counter.gauge(limit, self.now).room() / need(limit, tokens) < ROOMY_CALLS
            });
            tight_levels += usize::from(is_tight);
            match waves.first_mut() {
                Some(first) if !is_tight || tight_levels == 1 => first.push((depth, level)),
                _ => waves.push(vec![(depth, level)]),
            }
        }
        if let Some(refusal) = Refusal::longest(refusals) {
            return Ok(Spend::Refused(refusal));
        }

        let mut spent = Vec::new();
        for wave in waves {
            let (mut refusals, mut failure) = (Vec::new(), None);
            let charges =
                join_all(wave.iter().map(|(_, level)| self.charge(level, tokens, Counter::admit)));
            for ((depth, level), charged) in wave.iter().zip(charges.await) {
                match charged {
                    Ok(Charged::Landed(charge, after)) => {
                        spent.push((*depth, *level, charge, after))
                    }
                    Ok(Charged::Refused(refusal, counter)) => {
                        self.remember_loss(level, &counter, &refusal, tokens);
                        refusals.push(refusal);
                    }
                    Err(error) => failure = Some(error),
                }
            }
            let stop = failure
                .map(Err)
                .or_else(|| Refusal::longest(refusals).map(|refusal| Ok(Spend::Refused(refusal))));
            if let Some(stop) = stop {
                // A refund that fails leaves too much counted, which is the safe side.
                join_all(
                    spent
                        .into_iter()
                        .map(|(_, level, charge, after)| self.undo(level, charge, after)),
                )
                .await;
                return stop;
            }
        }

        spent.sort_by_key(|(depth, ..)| *depth);
        let (mut allowances, mut taken) = (Vec::new(), Vec::new());
        for (_, level, charge, after) in spent {
            for limit in level.limits.iter().cloned() {
                allowances.push(Allowance {
                    remaining: after.gauge(&limit.limit, charge.time).room(),
                    limit,
                });
            }
            let windows = charge.parts.iter().map(|part| part.window);
            let units: Vec<_> = windows
                .filter(|window| window.kind == LimitType::Token)
                .map(|window| window.unit)
                .collect();
            if !units.is_empty() {
                taken.push(Taken(level.group.clone(), charge.time, units));
            }
        }
        Ok(Spend::Admitted { allowances, taken })
    }

    /// At a full rate limit every instance sees each scrap of room, and all but one would write in
    /// vain. One that lost such a race leaves scraps to the others for a second. Its callers were
    /// over the limit, or there would have been no loser.
    fn sits_out(&self, level: &Level, counter: &Counter, tokens: u64) -> Option<Refusal> {
        let loss = self.store.memory.losses.get(&self.address(&level.group))?;
        let in_force = level.limits.iter().find(|in_force| in_force.limit == loss.limit)?;
        let (gauge, need) = (counter.gauge(&loss.limit, self.now), need(&loss.limit, tokens));
        let is_scrap =
            gauge.room() / need < WORTH_RACING_FOR && gauge.room() < loss.limit.threshold;
        let is_same_race = self.now < loss.at.plus_seconds(1)
            && need >= loss.need
            && gauge.fill?.total >= loss.total;
        (is_scrap && is_same_race).then(|| Refusal {
            limit: in_force.clone(),
            retry_after_seconds: 1,
            retryable: true,
        })
    }

    fn remember_loss(&self, level: &Level, counter: &Counter, refusal: &Refusal, tokens: u64) {
        let limit = refusal.limit.limit;
        if let Some(fill) = counter.gauge(&limit, self.now).fill {
            let loss = Loss { at: self.now, limit, need: need(&limit, tokens), total: fill.total };
            self.store.memory.losses.put(self.address(&level.group), loss);
        }
    }

    /// Adds `tokens` at every level, past the thresholds if need be.
    pub(in crate::store) async fn add(
        &self,
        levels: &[Level],
        tokens: u64,
    ) -> Result<(), StoreError> {
        let record: Plan = |counter, limits, tokens, now| Ok(counter.record(limits, tokens, now));
        let charges = join_all(levels.iter().map(|level| self.charge(level, tokens, record)));
        charges.await.into_iter().try_for_each(|charged| charged.map(drop))
    }

    /// Gives back `tokens` wherever a reservation took them.
    pub(in crate::store) async fn give_back(
        &self,
        taken: &[Taken],
        tokens: u64,
    ) -> Result<(), StoreError> {
        let refunds = taken.iter().map(async |Taken(group, then, units)| {
            let windows =
                units.iter().map(|&unit| (Window::at(LimitType::Token, unit, *then), tokens));
            self.refund(group, windows.collect(), *then, self.seen.counter(group, self.slug)?).await
        });
        join_all(refunds).await.into_iter().collect()
    }

    async fn undo(&self, level: &Level, charge: Charge, after: Counter) -> Result<(), StoreError> {
        let taken = charge.parts.iter().map(|part| (part.window, part.amount)).collect();
        self.refund(&level.group, taken, charge.time, after).await
    }

    async fn refund(
        &self,
        group: &GroupId,
        taken: Vec<(Window, u64)>,
        then: Timestamp,
        mut counter: Counter,
    ) -> Result<(), StoreError> {
        let mut backoff = Backoff::default();
        loop {
            let refunds = counter.refunds(&taken, then, self.now);
            if refunds.is_empty() {
                return Ok(());
            }
            match self
                .store
                .write_at_most_once(&counter_item::refund(self.address(group), &refunds))
                .await?
            {
                Outcome::Written(_) => return Ok(()),
                Outcome::Refused(found) => counter = counter_item::decode(found.as_ref())?,
            }
            backoff.wait().await?;
        }
    }

    fn address(&self, group: &GroupId) -> Address {
        Address::counter(&self.seen.workspace, group, self.slug)
    }

    /// A failed condition returns the counter as it now is, so planning again costs no read.
    async fn charge(&self, level: &Level, tokens: u64, plan: Plan) -> Result<Charged, StoreError> {
        let mut counter = self.seen.counter(&level.group, self.slug)?;
        let mut backoff: Option<Backoff> = None;
        loop {
            let charge = match plan(&counter, &level.limits, tokens, self.now) {
                Ok(charge) => charge,
                Err(refusal) => return Ok(Charged::Refused(refusal, counter)),
            };
            match &mut backoff {
                Some(backoff) => backoff.wait().await?,
                None => backoff = Some(Backoff::default()),
            }
            let id = Id::random();
            let outcome = self
                .store
                .write(&counter_item::charge(self.address(&level.group), &charge, &id))
                .await?;
            let (Outcome::Written(item) | Outcome::Refused(item)) = &outcome;
            counter = counter_item::decode(item.as_ref())?;
            if outcome.landed("write_id", id.as_str()) {
                return Ok(Charged::Landed(charge, counter));
            }
        }
    }
}

type Plan = fn(&Counter, &[EffectiveLimit], u64, Timestamp) -> Result<Charge, Refusal>;
