//! Writes and lists the usage ledger.

pub mod merge;

use std::ops::Range;

use self::merge::ShardMerge;
use crate::domain::id::{GroupId, Id};
use crate::domain::ledger::{DailyTotal, LedgerEntry, LedgerEvent};
use crate::domain::time::{Date, Timestamp};
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::outcome::CommitOutcome;
use crate::store::dynamo::write::Write;
use crate::store::handle::Store;
use crate::store::items::account;
use crate::store::items::ledger::{
    self, SHARDS, event_key_prefix, events_shard, total_key_prefix, totals_shard,
};

/// Sorts above every character that can follow the prefix of a total's sort key.
const AFTER_ALL: char = '~';

impl Store {
    /// Commits `writes` in one transaction with the event, its daily total and its budgets' spend.
    ///
    /// After a `Conflict` that is not a mere duplicate, the caller should call
    /// [`Self::switch_ledger_shard`] before it retries.
    pub(super) async fn commit_with_entry(
        &self,
        workspace: &Id,
        mut writes: Vec<Write>,
        entry: &LedgerEntry,
    ) -> Result<CommitOutcome, StoreError> {
        let shard = self.cache.shard.get();
        if let Some(event) = &entry.event {
            writes.extend(ledger::record(workspace, shard, event)?);
        }
        writes
            .extend(entry.postings.iter().map(|posting| account::post(workspace, shard, posting)));
        self.table.transact(writes).await.inspect_err(|_| self.switch_ledger_shard())
    }

    pub(super) fn switch_ledger_shard(&self) {
        self.cache.shard.switch();
    }

    /// Ordered by time.
    pub fn events(&self, workspace: &Id, times: Range<Timestamp>) -> ShardMerge<'_, LedgerEvent> {
        let shards = (0..SHARDS).map(|shard| events_shard(workspace, shard)).collect();
        let range = (event_key_prefix(times.start), event_key_prefix(times.end));
        ShardMerge::new(&self.table, shards, vec![range], ledger::decode_event)
    }

    /// Returns every month that overlaps `dates` in full, so the caller must skip the other days.
    pub fn totals(
        &self,
        workspace: &Id,
        dates: Range<Date>,
        group: Option<&GroupId>,
    ) -> ShardMerge<'_, DailyTotal> {
        let days = std::iter::successors(Some(dates.start), |day| Some(day.plus_days(1)));
        let days = days.take_while(|day| *day < dates.end);
        let mut starts: Vec<String> =
            days.map(|day| total_key_prefix(&day.month(), group)).collect();
        starts.dedup();
        let ranges = starts.into_iter().map(|start| (start.clone(), format!("{start}{AFTER_ALL}")));
        let shards = (0..SHARDS).map(|shard| totals_shard(workspace, shard)).collect();
        ShardMerge::new(&self.table, shards, ranges.collect(), ledger::decode_total)
    }
}
