//! Moves a report's receipt through its stages, so that of all the report's twins and repeats exactly
//! one records the call.
//!
//! A lease can be taken many times, since a request may fail after taking it. But a receipt is marked
//! as counted only once. So the event and its total are written in the transaction that does that.

use super::dynamo::backoff::Backoff;
use super::dynamo::error::StoreError;
use super::dynamo::item::{Item, ItemKey, number, text};
use super::dynamo::outcome::CommitOutcome;
use super::dynamo::write::{Write, WriteOutcome};
use super::handle::Store;
use super::items::format;
use super::items::idempotency::IdempotencyRecord;
use crate::domain::id::Id;
use crate::domain::ledger::LedgerEvent;
use crate::domain::prefix::Prefix;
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
pub enum ClaimOutcome {
    Acquired,
    AlreadyCounted,
}

pub struct Deduplicator<'a> {
    store: &'a Store,
    workspace: Id,
    request: ItemKey,
    /// Servers reuse request ids, so a report with a reservation is known by that alone. Its
    /// `request_id` is then only noted, for a later report that has no reservation.
    settlement: Option<ItemKey>,
    /// Tells this request's writes from a twin's.
    id: Id,
    now: Timestamp,
}

impl<'a> Deduplicator<'a> {
    pub fn new(
        store: &'a Store,
        workspace: &Id,
        prefix: &Prefix,
        slug: &str,
        request_id: &str,
        reservation: Option<&Id>,
        now: Timestamp,
    ) -> Self {
        Self {
            store,
            workspace: workspace.clone(),
            request: ItemKey::report(workspace, prefix, slug, request_id),
            settlement: reservation.map(|id| ItemKey::settlement(workspace, id)),
            id: Id::random(),
            now,
        }
    }

    pub async fn lease(&self) -> Result<ClaimOutcome, StoreError> {
        self.claim(|| async { self.store.table.write(&self.put_if_free(Stage::Leased)?).await })
            .await
    }

    /// Marks the report as counted and records its call, with no lease.
    pub async fn count_at_once(
        &self,
        event: Option<&LedgerEvent>,
    ) -> Result<ClaimOutcome, StoreError> {
        self.claim(|| async { self.count(self.put_if_free(Stage::Counted)?, event).await }).await
    }

    /// Ends the lease by marking the report as counted, and records its call.
    pub async fn count_leased(&self, event: Option<&LedgerEvent>) -> Result<(), StoreError> {
        let mut backoff = Backoff::default();
        loop {
            let put = self.put_if_leased(Stage::Counted)?;
            let WriteOutcome::ConditionFailed(found) = self.count(put, event).await? else {
                return Ok(());
            };
            match found.map(format::decode::<IdempotencyRecord>).transpose()? {
                // By an attempt of ours whose reply was lost, or by a twin that outwaited the lease.
                Some(record) if record.counted => return Ok(()),
                Some(record) if record.write_id == self.id => backoff.wait().await?,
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

    async fn claim<F>(&self, write: impl Fn() -> F) -> Result<ClaimOutcome, StoreError>
    where
        F: Future<Output = Result<WriteOutcome, StoreError>>,
    {
        let mut backoff = Backoff::default();
        loop {
            let WriteOutcome::ConditionFailed(found) = write().await? else {
                return Ok(ClaimOutcome::Acquired);
            };
            let found: Option<IdempotencyRecord> = found.map(format::decode).transpose()?;
            match found.filter(|record| record.is_valid_at(self.now)) {
                Some(record) if record.write_id == self.id => return Ok(ClaimOutcome::Acquired),
                Some(record) if record.counted => return Ok(ClaimOutcome::AlreadyCounted),
                // A twin is still at work and may yet fail, so this request cannot claim success.
                _ => backoff.wait().await?,
            }
        }
    }

    /// Sends `put` in one transaction with all that goes with it. A refusal comes with the receipt
    /// as it now is, which says whether the condition failed or something else was in the way.
    async fn count(
        &self,
        put: Write,
        event: Option<&LedgerEvent>,
    ) -> Result<WriteOutcome, StoreError> {
        let mut writes = vec![put];
        if self.settlement.is_some() {
            let by_request_id = self.item(&self.request, Stage::Counted)?;
            writes.push(format::unless_newer_format(Write::create(by_request_id)));
        }
        if let ([put], None) = (writes.as_slice(), event) {
            return self.store.table.write(put).await;
        }
        if self.store.commit_with_event(&self.workspace, writes, event).await?
            == CommitOutcome::Committed
        {
            return Ok(WriteOutcome::Written(None));
        }
        let found = self.store.table.get_all([self.item_key().clone()]).await?.into_values().next();
        // Each shard that a key's calls are in adds a row to its day, so a mere repeat stays put.
        let record: Option<IdempotencyRecord> = found.clone().map(format::decode).transpose()?;
        if !record.is_some_and(|record| record.counted) {
            self.store.switch_ledger_shard();
        }
        Ok(WriteOutcome::ConditionFailed(found))
    }

    fn put_if_free(&self, stage: Stage) -> Result<Write, StoreError> {
        let condition = "attribute_not_exists(pk) OR holds_until <= :now";
        let put = Write::put(self.item(self.item_key(), stage)?, condition);
        Ok(put.value(":now", number(self.now.millis())))
    }

    /// A write can land long after it was given up on. It must not then undo or repeat the counting.
    fn put_if_leased(&self, stage: Stage) -> Result<Write, StoreError> {
        let put =
            Write::put(self.item(self.item_key(), stage)?, "write_id = :id AND counted = :no");
        Ok(put.value(":id", text(&self.id)).value(":no", serde_dynamo::to_attribute_value(false)?))
    }

    /// The receipt by which this report's twins and repeats are known.
    fn item_key(&self) -> &ItemKey {
        self.settlement.as_ref().unwrap_or(&self.request)
    }

    fn item(&self, item_key: &ItemKey, stage: Stage) -> Result<Item, StoreError> {
        let (counted, seconds) = match stage {
            Stage::Leased => (false, LEASE_SECONDS),
            Stage::Counted if *item_key == self.request => (true, REMEMBER_SECONDS),
            Stage::Counted => (true, REMEMBER_SECONDS + SKEW_SECONDS),
            Stage::Released => (false, -SKEW_SECONDS),
        };
        IdempotencyRecord::new(&self.id, counted, self.now, seconds).encode(item_key.clone())
    }
}
