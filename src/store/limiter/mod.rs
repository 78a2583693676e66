//! Enforces limits: writes the charges and refunds that `domain::limits` plans.
//!
//! Each level has one counter item and gets one conditional update. Transactions on such hot items
//! would conflict, so a verify charges its levels separately, and rolls them back if a later one
//! rejects the call. Its charges are at-least-once and its rollbacks at-most-once, so a lost response
//! over-counts. `adjust` applies a usage report.

mod adjust;

use futures_util::future::join_all;

use crate::domain::id::Id;
use crate::domain::limits::{
    AppliedCharge, Charge, ChargeBatch, Counter, Level, LevelState, LimitExceeded, LostRace,
    PendingRefund, plan_charges,
};
use crate::domain::owner::CounterOwner;
use crate::domain::time::Timestamp;
use crate::store::dynamo::backoff::Backoff;
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::item::{Item, ItemKey};
use crate::store::dynamo::write::WriteOutcome;
use crate::store::handle::Store;
use crate::store::items::snapshot::Snapshot;
use crate::store::items::{counter, legacy};

/// Applies one call's charges and refunds.
pub struct Limiter<'a> {
    pub store: &'a Store,
    pub slug: &'a str,
    /// Must contain the call's counters.
    pub snapshot: &'a Snapshot,
    pub now: Timestamp,
}

impl Limiter<'_> {
    /// Plans the charges from the snapshot, without writing. `levels` are nearest first.
    pub fn plan<'l>(
        &self,
        levels: &'l [Level],
        tokens: u64,
    ) -> Result<Result<Vec<ChargeBatch<'l>>, LimitExceeded>, StoreError> {
        let mut states = Vec::new();
        for level in levels {
            let lost_race = self.store.cache.lost_races.get(&self.item_key(&level.owner));
            states.push(LevelState {
                level,
                counter: self.counter_from_snapshot(level)?,
                lost_race,
            });
        }
        Ok(plan_charges(states, tokens, self.now))
    }

    /// Charges one request and `tokens` at every level, or at none.
    pub async fn apply(
        &self,
        batches: Vec<ChargeBatch<'_>>,
        tokens: u64,
    ) -> Result<Result<Vec<AppliedCharge>, LimitExceeded>, StoreError> {
        let mut charged = Vec::new();
        for batch in batches {
            if let Some(failure) = self.charge_batch(batch, tokens, &mut charged).await.transpose()
            {
                self.roll_back(charged).await;
                return failure.map(Err);
            }
        }
        Ok(Ok(charged))
    }

    /// Charges these levels concurrently. Applied charges are added to `charged` even if others
    /// fail.
    async fn charge_batch(
        &self,
        batch: Vec<LevelState<'_>>,
        tokens: u64,
        charged: &mut Vec<AppliedCharge>,
    ) -> Result<Option<LimitExceeded>, StoreError> {
        let writes = batch.into_iter().map(|state| self.charge(state.level, state.counter, tokens));
        let (mut violations, mut failure) = (Vec::new(), None);
        for written in join_all(writes).await {
            match written {
                Ok(Ok(applied)) => charged.push(applied),
                Ok(Err(exceeded)) => violations.push(exceeded),
                Err(error) => failure = Some(error),
            }
        }
        failure.map_or(Ok(LimitExceeded::most_restrictive(violations)), Err)
    }

    fn remember_lost_race(
        &self,
        level: &Level,
        counter: &Counter,
        exceeded: &LimitExceeded,
        tokens: u64,
    ) {
        if let Some(race) = LostRace::of(counter, exceeded.limit.limit, tokens, self.now) {
            self.store.cache.lost_races.put(self.item_key(&level.owner), race);
        }
    }

    /// Best effort: a failed refund over-counts, which is the safe direction.
    pub async fn roll_back(&self, charged: Vec<AppliedCharge>) {
        let refunds = charged.into_iter().map(async |AppliedCharge { owner, charge, after }| {
            self.refund(&PendingRefund::rollback(owner, &charge), after).await
        });
        join_all(refunds).await;
    }

    /// Retries until the charge is applied or rejected. A failed condition returns the current
    /// item, so replanning needs no read.
    async fn charge(
        &self,
        level: &Level,
        mut counter: Counter,
        tokens: u64,
    ) -> Result<Result<AppliedCharge, LimitExceeded>, StoreError> {
        let (mut backoff, mut is_retry) = (Backoff::default(), false);
        loop {
            let charge = match Charge::checked(&counter, &level.limits, tokens, self.now) {
                Ok(charge) => charge,
                Err(exceeded) => {
                    self.remember_lost_race(level, &counter, &exceeded, tokens);
                    return Ok(Err(exceeded));
                }
            };
            if std::mem::replace(&mut is_retry, true) {
                backoff.wait().await?;
            }
            let id = Id::random();
            let write = counter::charge(self.item_key(&level.owner), &charge, &id);
            let outcome = self.store.table.write(&write).await?;
            let (WriteOutcome::Written(item) | WriteOutcome::ConditionFailed(item)) = &outcome;
            counter = self.decode(level, item.as_ref())?;
            if outcome.is_applied("write_id", id.as_str()) {
                return Ok(Ok(AppliedCharge {
                    owner: level.owner.clone(),
                    charge,
                    after: counter,
                }));
            }
        }
    }

    async fn refund(
        &self,
        pending: &PendingRefund,
        mut counter: Counter,
    ) -> Result<(), StoreError> {
        let mut backoff = Backoff::default();
        loop {
            let refunds = pending.refunds(&counter, self.now);
            if refunds.is_empty() {
                return Ok(());
            }
            let write = counter::refund(self.item_key(&pending.owner), &refunds);
            match self.store.table.write_at_most_once(&write).await? {
                WriteOutcome::Written(_) => return Ok(()),
                WriteOutcome::ConditionFailed(found) => counter = counter::decode(found.as_ref())?,
            }
            backoff.wait().await?;
        }
    }

    fn item_key(&self, owner: &CounterOwner) -> ItemKey {
        ItemKey::counter(&self.snapshot.workspace, owner, self.slug)
    }

    fn counter_from_snapshot(&self, level: &Level) -> Result<Counter, StoreError> {
        self.decode(level, self.snapshot.item(&self.item_key(&level.owner))?)
    }

    fn decode(&self, level: &Level, item: Option<&Item>) -> Result<Counter, StoreError> {
        let mut counter = counter::decode(item)?;
        if let Some(item) = item {
            let limits = level.limits.iter().map(|effective| &effective.limit);
            legacy::seed_buckets(&mut counter, item, limits, self.now);
        }
        Ok(counter)
    }
}
