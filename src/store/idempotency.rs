//! Deduplicates concurrent and retried usage reports with an idempotency record.
//!
//! The record is created in the same transaction as the ledger event, so a call is recorded exactly
//! once. The request whose write id is on the record owns the report's counter adjustments. If some
//! fail, it saves them on the record as pending, and a retry claims them by replacing the write id.

use super::dynamo::backoff::Backoff;
use super::dynamo::error::StoreError;
use super::dynamo::item::{Item, ItemKey, number, text};
use super::dynamo::outcome::CommitOutcome;
use super::dynamo::write::{Write, WriteOutcome};
use super::handle::Store;
use super::items::format;
use super::items::idempotency::IdempotencyRecord;
use crate::domain::id::Id;
use crate::domain::ledger::LedgerEntry;
use crate::domain::limits::Adjustment;
use crate::domain::prefix::Prefix;
use crate::domain::time::Timestamp;

const DEDUPLICATION_WINDOW_SECONDS: i64 = 24 * 60 * 60;
/// Allowance for clock skew: the record must outlive its reservation on the slowest clock.
const SKEW_SECONDS: i64 = 60 * 60;

pub enum RecordOutcome {
    /// This request recorded the call, and so must adjust the counters.
    First,
    /// An earlier request did. This one has claimed the adjustments that it left pending, if any.
    Duplicate(Vec<Adjustment>),
}

pub struct Deduplicator<'a> {
    store: &'a Store,
    workspace: Id,
    /// The record that deduplicates the call. Model servers reuse request ids, so a reservation is
    /// the idempotency key when there is one.
    item_key: ItemKey,
    lifetime_seconds: i64,
    /// With a reservation, the `request_id` is recorded only to deduplicate a later report without
    /// one.
    secondary_key: Option<ItemKey>,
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
        let by_request_id = ItemKey::report(workspace, prefix, slug, request_id);
        match reservation {
            Some(id) => Self {
                secondary_key: Some(by_request_id),
                ..Self::for_reservation(store, workspace, id, now)
            },
            None => Self::with_record(store, workspace, by_request_id, 0, now),
        }
    }

    /// For a call that has no `request_id` of a gateway's to deduplicate.
    pub fn for_reservation(store: &'a Store, workspace: &Id, id: &Id, now: Timestamp) -> Self {
        Self::with_record(store, workspace, ItemKey::settlement(workspace, id), SKEW_SECONDS, now)
    }

    fn with_record(
        store: &'a Store,
        workspace: &Id,
        item_key: ItemKey,
        skew_seconds: i64,
        now: Timestamp,
    ) -> Self {
        Self {
            store,
            workspace: workspace.clone(),
            item_key,
            lifetime_seconds: DEDUPLICATION_WINDOW_SECONDS + skew_seconds,
            secondary_key: None,
            id: Id::random(),
            now,
        }
    }

    /// Records the call, unless the report is a duplicate. `planned` are its counter adjustments.
    pub async fn record(
        &self,
        entry: &LedgerEntry,
        planned: &[Adjustment],
    ) -> Result<RecordOutcome, StoreError> {
        match self.create_or_find(entry).await {
            Ok(None) => Ok(RecordOutcome::First),
            Ok(Some(existing)) => self.claim_pending(&existing).await.map(RecordOutcome::Duplicate),
            Err(error) => {
                // The transaction may have committed all the same.
                self.save_pending(planned).await;
                Err(error)
            }
        }
    }

    /// Leaves `adjustments` to a retry, if this request owns the record. It is best effort, since
    /// the request is already failing.
    pub async fn save_pending(&self, adjustments: &[Adjustment]) {
        if !adjustments.is_empty()
            && let Ok(item) = self.item(adjustments)
        {
            let put = Write::put(item, "write_id = :id").value(":id", text(&self.id));
            self.store.table.write(&put).await.ok();
        }
    }

    /// Returns nothing if a concurrent retry claims them first.
    async fn claim_pending(
        &self,
        existing: &IdempotencyRecord,
    ) -> Result<Vec<Adjustment>, StoreError> {
        let pending = existing.pending()?;
        if pending.is_empty() {
            return Ok(pending);
        }
        let claim = Write::put(self.item(&[])?, "write_id = :owner")
            .value(":owner", text(&existing.write_id));
        match self.store.table.write(&claim).await {
            Ok(outcome) if outcome.is_applied("write_id", self.id.as_str()) => Ok(pending),
            Ok(_) => Ok(Vec::new()),
            Err(error) => {
                // The claim may have been applied all the same.
                self.save_pending(&pending).await;
                Err(error)
            }
        }
    }

    /// Returns `None` if this request created the record, and otherwise the existing one.
    async fn create_or_find(
        &self,
        entry: &LedgerEntry,
    ) -> Result<Option<IdempotencyRecord>, StoreError> {
        let mut backoff = Backoff::default();
        loop {
            let WriteOutcome::ConditionFailed(found) = self.try_create(entry).await? else {
                return Ok(None);
            };
            let found: Option<IdempotencyRecord> = found.map(format::decode).transpose()?;
            match found.filter(|record| record.is_valid_at(self.now)) {
                Some(record) if record.write_id == self.id => return Ok(None),
                Some(record) if record.counted => return Ok(Some(record)),
                // An instance of 0.3 holds a lease on the report, and may still fail.
                Some(_) => {}
                // Most likely another instance was adding to the same daily total.
                None => self.store.switch_ledger_shard(),
            }
            backoff.wait().await?;
        }
    }

    /// Commits the record together with the ledger event. On failure it returns the current record,
    /// which shows whether the condition failed or the transaction conflicted.
    async fn try_create(&self, entry: &LedgerEntry) -> Result<WriteOutcome, StoreError> {
        let is_free = "attribute_not_exists(pk) OR holds_until <= :now";
        let put = Write::put(self.item(&[])?, is_free);
        let mut writes = vec![put.value(":now", number(self.now.millis()))];
        if let Some(item_key) = self.secondary_key.clone() {
            let record =
                IdempotencyRecord::new(&self.id, &[], self.now, DEDUPLICATION_WINDOW_SECONDS)?;
            writes.push(format::unless_newer_format(Write::create(record.encode(item_key)?)));
        }
        if let [put] = writes.as_slice()
            && entry.is_empty()
        {
            return self.store.table.write(put).await;
        }
        let commit = self.store.commit_with_entry(&self.workspace, writes, entry).await?;
        if commit == CommitOutcome::Committed {
            return Ok(WriteOutcome::Written(None));
        }
        let found = self.store.table.get_all([self.item_key.clone()]).await?;
        Ok(WriteOutcome::ConditionFailed(found.into_values().next()))
    }

    fn item(&self, pending: &[Adjustment]) -> Result<Item, StoreError> {
        IdempotencyRecord::new(&self.id, pending, self.now, self.lifetime_seconds)?
            .encode(self.item_key.clone())
    }
}
