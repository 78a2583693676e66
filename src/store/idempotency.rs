//! Deduplicates usage reports. An idempotency record ensures that concurrent and retried reports
//! record a call exactly once.
//!
//! The record's lease can be acquired many times, since a request may fail while holding it. But it
//! is marked as counted only once, so the ledger is written in that same transaction.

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

/// Longer than the request timeout.
const LEASE_SECONDS: i64 = 15;
const DEDUPLICATION_WINDOW_SECONDS: i64 = 24 * 60 * 60;
/// Allowance for clock skew: the record must outlive its reservation on the slowest clock.
const SKEW_SECONDS: i64 = 60 * 60;

#[derive(Clone, Copy)]
enum Stage {
    /// A request is charging the counters. If it crashes, another takes over when the lease
    /// expires.
    Leased,
    Counted,
    /// The request failed, and another may take over immediately.
    Released,
}

#[derive(PartialEq, Eq)]
pub enum AcquireOutcome {
    Acquired,
    AlreadyCounted,
}

pub struct Deduplicator<'a> {
    store: &'a Store,
    workspace: Id,
    request_id_key: ItemKey,
    /// Model servers reuse request ids, so a reservation is the idempotency key when there is one.
    /// The `request_id` is then recorded only to deduplicate a later report without a reservation.
    reservation_key: Option<ItemKey>,
    /// Distinguishes this request's writes from those of a concurrent duplicate.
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
            request_id_key: ItemKey::report(workspace, prefix, slug, request_id),
            reservation_key: reservation.map(|id| ItemKey::settlement(workspace, id)),
            id: Id::random(),
            now,
        }
    }

    pub async fn lease(&self) -> Result<AcquireOutcome, StoreError> {
        self.acquire(|| async { self.store.table.write(&self.put_if_free(Stage::Leased)?).await })
            .await
    }

    /// Marks the report as counted and records its call, with no lease.
    pub async fn count_without_lease(
        &self,
        event: Option<&LedgerEvent>,
    ) -> Result<AcquireOutcome, StoreError> {
        self.acquire(|| async { self.count(self.put_if_free(Stage::Counted)?, event).await }).await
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
                // Already counted, by our own attempt whose response was lost or by a duplicate
                // after our lease expired.
                Some(record) if record.counted => return Ok(()),
                Some(record) if record.write_id == self.id => backoff.wait().await?,
                _ => return Err(StoreError::Contended),
            }
        }
    }

    /// Lets a retry proceed immediately. If this fails too, the retry waits for the lease to
    /// expire.
    pub async fn release(&self) {
        if let Ok(put) = self.put_if_leased(Stage::Released) {
            self.store.table.write(&put).await.ok();
        }
    }

    async fn acquire<F>(&self, write: impl Fn() -> F) -> Result<AcquireOutcome, StoreError>
    where
        F: Future<Output = Result<WriteOutcome, StoreError>>,
    {
        let mut backoff = Backoff::default();
        loop {
            let WriteOutcome::ConditionFailed(found) = write().await? else {
                return Ok(AcquireOutcome::Acquired);
            };
            let found: Option<IdempotencyRecord> = found.map(format::decode).transpose()?;
            match found.filter(|record| record.is_valid_at(self.now)) {
                Some(record) if record.write_id == self.id => return Ok(AcquireOutcome::Acquired),
                Some(record) if record.counted => return Ok(AcquireOutcome::AlreadyCounted),
                // A concurrent duplicate holds the lease and may still fail, so wait for its
                // result.
                _ => backoff.wait().await?,
            }
        }
    }

    /// Commits `put` together with the ledger event. On failure it returns the current record,
    /// which shows whether the condition failed or the transaction conflicted.
    async fn count(
        &self,
        put: Write,
        event: Option<&LedgerEvent>,
    ) -> Result<WriteOutcome, StoreError> {
        let mut writes = vec![put];
        if self.reservation_key.is_some() {
            let by_request_id = self.item(&self.request_id_key, Stage::Counted)?;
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
        // Switch shards only after a real conflict, since each extra shard adds a daily-total row.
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

    /// A write can be applied long after it timed out. It must not then undo or repeat the count.
    fn put_if_leased(&self, stage: Stage) -> Result<Write, StoreError> {
        let put =
            Write::put(self.item(self.item_key(), stage)?, "write_id = :id AND counted = :no");
        Ok(put.value(":id", text(&self.id)).value(":no", serde_dynamo::to_attribute_value(false)?))
    }

    /// The key of the record that deduplicates this report.
    fn item_key(&self) -> &ItemKey {
        self.reservation_key.as_ref().unwrap_or(&self.request_id_key)
    }

    fn item(&self, item_key: &ItemKey, stage: Stage) -> Result<Item, StoreError> {
        let (counted, seconds) = match stage {
            Stage::Leased => (false, LEASE_SECONDS),
            Stage::Counted if *item_key == self.request_id_key => {
                (true, DEDUPLICATION_WINDOW_SECONDS)
            }
            Stage::Counted => (true, DEDUPLICATION_WINDOW_SECONDS + SKEW_SECONDS),
            Stage::Released => (false, -SKEW_SECONDS),
        };
        IdempotencyRecord::new(&self.id, counted, self.now, seconds).encode(item_key.clone())
    }
}
