//! Writes to counters: one item for each level, and one conditional update for each.
//!
//! Transactions on a busy item would conflict with each other. So a call that counts at several
//! levels is charged at each by itself, and given back if a later level refuses. Where a lost reply
//! leaves doubt, a charge may land twice and a refund never does: doubt always counts too much.

use futures_util::future::join_all;

use super::dynamo::backoff::Backoff;
use super::dynamo::error::StoreError;
use super::dynamo::item::{Address, Item};
use super::dynamo::write::Outcome;
use super::handle::Store;
use super::items::snapshot::Snapshot;
use super::items::{counter, legacy};
use crate::domain::id::Id;
use crate::domain::limits::{
    Charge, Charged, Counter, Level, LostRace, Owed, Owner, Reading, Receipt, Refusal,
    plan_charges, receipt,
};
use crate::domain::time::Timestamp;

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
    pub async fn spend(
        &self,
        levels: &[Level],
        tokens: u64,
    ) -> Result<Result<Receipt, Refusal>, StoreError> {
        let mut readings = Vec::new();
        for level in levels {
            let lost_race = self.store.cache.lost_races.get(&self.address(&level.owner));
            readings.push(Reading { level, counter: self.as_seen(level)?, lost_race });
        }
        let waves = match plan_charges(readings, tokens, self.now) {
            Ok(waves) => waves,
            Err(refusal) => return Ok(Err(refusal)),
        };

        let mut charged = Vec::new();
        for wave in waves {
            if let Some(stop) = self.admit_all(wave, tokens, &mut charged).await.transpose() {
                self.undo(charged).await;
                return stop.map(Err);
            }
        }
        Ok(Ok(receipt(levels, &charged)))
    }

    /// Charges these levels at once. What lands is added to `charged`, even if the rest does not.
    async fn admit_all(
        &self,
        wave: Vec<Reading<'_>>,
        tokens: u64,
        charged: &mut Vec<Charged>,
    ) -> Result<Option<Refusal>, StoreError> {
        let writes = wave.into_iter().map(|Reading { level, counter, .. }| {
            self.charge(level, counter, move |counter| {
                Charge::within_limits(counter, &level.limits, tokens, self.now)
                    .inspect_err(|refusal| self.remember_lost_race(level, counter, refusal, tokens))
            })
        });
        let (mut refusals, mut failure) = (Vec::new(), None);
        for written in join_all(writes).await {
            match written {
                Ok(Ok(landed)) => charged.push(landed),
                Ok(Err(refusal)) => refusals.push(refusal),
                Err(error) => failure = Some(error),
            }
        }
        failure.map_or(Ok(Refusal::longest(refusals)), Err)
    }

    fn remember_lost_race(&self, level: &Level, counter: &Counter, refusal: &Refusal, tokens: u64) {
        if let Some(race) = LostRace::of(counter, refusal.limit.limit, tokens, self.now) {
            self.store.cache.lost_races.put(self.address(&level.owner), race);
        }
    }

    /// A refund that fails leaves too much counted, which is the safe side.
    async fn undo(&self, charged: Vec<Charged>) {
        let refunds = charged.into_iter().map(async |Charged { owner, charge, after }| {
            self.refund(&Owed::whole(owner, &charge), after).await
        });
        join_all(refunds).await;
    }

    /// Adds `tokens` at every level, past the thresholds if need be.
    pub(super) async fn add(&self, levels: &[Level], tokens: u64) -> Result<(), StoreError> {
        let writes = levels.iter().map(async |level| {
            let plan =
                |counter: &_| Ok(Charge::regardless(counter, &level.limits, tokens, self.now));
            self.charge(level, self.as_seen(level)?, plan).await.map(drop)
        });
        join_all(writes).await.into_iter().collect()
    }

    pub(super) async fn give_back(&self, owed: &[Owed]) -> Result<(), StoreError> {
        let refunds = owed
            .iter()
            .map(async |owed| self.refund(owed, self.seen.counter(&owed.owner, self.slug)?).await);
        join_all(refunds).await.into_iter().collect()
    }

    /// Plans and writes until a charge lands or is refused. A failed condition returns the counter
    /// as it now is, so planning again costs no read.
    async fn charge(
        &self,
        level: &Level,
        mut counter: Counter,
        plan: impl Fn(&Counter) -> Result<Charge, Refusal>,
    ) -> Result<Result<Charged, Refusal>, StoreError> {
        let (mut backoff, mut is_retry) = (Backoff::default(), false);
        loop {
            let charge = match plan(&counter) {
                Ok(charge) => charge,
                Err(refusal) => return Ok(Err(refusal)),
            };
            if std::mem::replace(&mut is_retry, true) {
                backoff.wait().await?;
            }
            let id = Id::random();
            let write = counter::charge(self.address(&level.owner), &charge, &id);
            let outcome = self.store.table.write(&write).await?;
            let (Outcome::Written(item) | Outcome::Refused(item)) = &outcome;
            counter = self.decode(level, item.as_ref())?;
            if outcome.landed("write_id", id.as_str()) {
                return Ok(Ok(Charged { owner: level.owner.clone(), charge, after: counter }));
            }
        }
    }

    async fn refund(&self, owed: &Owed, mut counter: Counter) -> Result<(), StoreError> {
        let mut backoff = Backoff::default();
        loop {
            let refunds = owed.refunds(&counter, self.now);
            if refunds.is_empty() {
                return Ok(());
            }
            let write = counter::refund(self.address(&owed.owner), &refunds);
            match self.store.table.write_at_most_once(&write).await? {
                Outcome::Written(_) => return Ok(()),
                Outcome::Refused(found) => counter = counter::decode(found.as_ref())?,
            }
            backoff.wait().await?;
        }
    }

    fn address(&self, owner: &Owner) -> Address {
        Address::counter(&self.seen.workspace, owner, self.slug)
    }

    fn as_seen(&self, level: &Level) -> Result<Counter, StoreError> {
        self.decode(level, self.seen.item(&self.address(&level.owner))?)
    }

    fn decode(&self, level: &Level, item: Option<&Item>) -> Result<Counter, StoreError> {
        let mut counter = counter::decode(item)?;
        if let Some(item) = item {
            let limits = level.limits.iter().map(|in_force| &in_force.limit);
            legacy::start_buckets(&mut counter, item, limits, self.now);
        }
        Ok(counter)
    }
}
