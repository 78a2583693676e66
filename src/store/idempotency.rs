//! Moves a report's receipt through its stages, so that of all the report's twins and repeats exactly
//! one records the call.
//!
//! A lease can be taken many times, since a request may fail after taking it. But a receipt is marked
//! as counted only once. So the event and its total are written in the transaction that does that.

use super::dynamo::backoff::Backoff;
use super::dynamo::error::StoreError;
use super::dynamo::item::{Address, Item, number, text};
use super::dynamo::outcome::Commit;
use super::dynamo::write::{Outcome, Write};
use super::handle::Store;
use super::items::idempotency::Receipt;
use super::items::{format, ledger};
use crate::domain::id::Id;
use crate::domain::ledger::Event;
use crate::domain::time::Timestamp;

/// Longer than any request may take.
const LEASE_SECONDS: i64 = 15;
const REMEMBER_SECONDS: i64 = 24 * 60 * 60;
/// A settlement has to outlast its reservation on the slowest clock.
const SKEW_SECONDS: i64 = 60 * 60;

#[derive(Clone, Copy)]
enum Stage {
    /// A request is counting the report. If it dies, another may take over when the lease runs out.
    Leased,
    Counted,
    /// The request has failed, and another may take over at once.
    Released,
}

#[derive(PartialEq, Eq)]
pub enum Claim {
    Ours,
    AlreadyCounted,
}

pub struct Receipts<'a> {
    pub store: &'a Store,
    pub workspace: Id,
    pub request: Address,
    /// Servers reuse request ids, so a report with a reservation is known by that alone. Its
    /// `request_id` is then only noted, for a later report that has no reservation.
    pub settlement: Option<Address>,
    /// Tells this request's writes from a twin's.
    pub id: Id,
    pub now: Timestamp,
}

impl Receipts<'_> {
    pub async fn lease(&self) -> Result<Claim, StoreError> {
        self.claim(|| async { self.store.table.write(&self.put_if_free(Stage::Leased)?).await })
            .await
    }

    /// Marks the report as counted and records its call, with no lease.
    pub async fn count_at_once(&self, event: Option<&Event>) -> Result<Claim, StoreError> {
        self.claim(|| async { self.count(self.put_if_free(Stage::Counted)?, event).await }).await
    }

    /// Ends the lease by marking the report as counted, and records its call.
    pub async fn count_leased(&self, event: Option<&Event>) -> Result<(), StoreError> {
        let mut backoff = Backoff::default();
        loop {
            let put = self.put_if_leased(Stage::Counted)?;
            let Outcome::Refused(found) = self.count(put, event).await? else { return Ok(()) };
            match found.map(format::decode::<Receipt>).transpose()? {
                // By an attempt of ours whose reply was lost, or by a twin that outwaited the lease.
                Some(receipt) if receipt.counted => return Ok(()),
                Some(receipt) if receipt.write_id == self.id => backoff.wait().await?,
                _ => return Err(StoreError::Contended),
            }
        }
    }

    /// Lets a repeat try at once. If this fails too, the repeat waits for the lease to run out.
    pub async fn release(&self) {
        if let Ok(put) = self.put_if_leased(Stage::Released) {
            self.store.table.write(&put).await.ok();
        }
    }

    async fn claim<F>(&self, write: impl Fn() -> F) -> Result<Claim, StoreError>
    where
        F: Future<Output = Result<Outcome, StoreError>>,
    {
        let mut backoff = Backoff::default();
        loop {
            let Outcome::Refused(found) = write().await? else { return Ok(Claim::Ours) };
            let found: Option<Receipt> = found.map(format::decode).transpose()?;
            match found.filter(|receipt| receipt.holds_at(self.now)) {
                Some(receipt) if receipt.write_id == self.id => return Ok(Claim::Ours),
                Some(receipt) if receipt.counted => return Ok(Claim::AlreadyCounted),
                // A twin is still at work and may yet fail, so this request cannot claim success.
                _ => backoff.wait().await?,
            }
        }
    }

    /// Sends `put` in one transaction with all that goes with it. A refusal comes with the receipt
    /// as it now is, which says whether the condition failed or something else was in the way.
    async fn count(&self, put: Write, event: Option<&Event>) -> Result<Outcome, StoreError> {
        let (table, shard) = (&self.store.table, &self.store.cache.shard);
        let mut others = Vec::new();
        if self.settlement.is_some() {
            others.push(format::unless_later(Write::create(
                self.item(&self.request, Stage::Counted)?,
            )));
        }
        if let Some(event) = event {
            others.extend(ledger::record(&self.workspace, shard.get(), event)?);
        }
        if others.is_empty() {
            return table.write(&put).await;
        }
        let commit = table.transact(std::iter::once(put).chain(others).collect()).await;
        if commit.inspect_err(|_| shard.move_on())? == Commit::Landed {
            return Ok(Outcome::Written(None));
        }
        let found = table.get_all([self.address().clone()]).await?.into_values().next();
        // Each shard that a key's calls are in adds a row to its day, so a mere repeat stays put.
        let receipt: Option<Receipt> = found.clone().map(format::decode).transpose()?;
        if !receipt.is_some_and(|receipt| receipt.counted) {
            shard.move_on();
        }
        Ok(Outcome::Refused(found))
    }

    fn put_if_free(&self, stage: Stage) -> Result<Write, StoreError> {
        let condition = "attribute_not_exists(pk) OR holds_until <= :now";
        let put = Write::put(self.item(self.address(), stage)?, condition);
        Ok(put.value(":now", number(self.now.millis())))
    }

    /// A write can land long after it was given up on. It must not then undo or repeat the counting.
    fn put_if_leased(&self, stage: Stage) -> Result<Write, StoreError> {
        let put = Write::put(self.item(self.address(), stage)?, "write_id = :id AND counted = :no");
        Ok(put.value(":id", text(&self.id)).value(":no", serde_dynamo::to_attribute_value(false)?))
    }

    /// The receipt by which this report's twins and repeats are known.
    fn address(&self) -> &Address {
        self.settlement.as_ref().unwrap_or(&self.request)
    }

    fn item(&self, address: &Address, stage: Stage) -> Result<Item, StoreError> {
        let (counted, seconds) = match stage {
            Stage::Leased => (false, LEASE_SECONDS),
            Stage::Counted if *address == self.request => (true, REMEMBER_SECONDS),
            Stage::Counted => (true, REMEMBER_SECONDS + SKEW_SECONDS),
            Stage::Released => (false, -SKEW_SECONDS),
        };
        Receipt::new(&self.id, counted, self.now, seconds).encode(address.clone())
    }
}
