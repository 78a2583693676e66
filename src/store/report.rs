//! Counts and records each usage report once, without putting a busy counter in a transaction.
//!
//! A request can die between any two writes. So a report that adds tokens first takes a short lease
//! on its receipt, then adds, and only then marks it as counted. One that gives tokens back marks it
//! first. Either way, dying halfway counts too much against limits, and never too little. The record
//! of usage is written with the mark, and so is exact.

use secrecy::{ExposeSecret, SecretString};

use super::dynamo::error::StoreError;
use super::dynamo::item::ItemKey;
use super::handle::Store;
use super::idempotency::{Claim, Deduplicator};
use super::items::idempotency::IdempotencyRecord;
use super::items::legacy;
use super::items::read_set::ReadSet;
use super::items::snapshot::Snapshot;
use super::limiter::Limiter;
use crate::domain::group::Lineage;
use crate::domain::id::Id;
use crate::domain::key::{KeyRecord, levels};
use crate::domain::ledger::{LedgerEvent, Split, new_event_id, redact};
use crate::domain::limits::{CounterScope, LimitType, PendingRefund, Reservation, Settlement};
use crate::domain::time::Timestamp;

pub struct Report<'a> {
    /// The first of `records`, which are all that the key matches.
    pub key: &'a KeyRecord,
    pub records: &'a [KeyRecord],
    /// As it was presented, so that it can be kept out of the record.
    pub secret: &'a SecretString,
    pub slug: &'a str,
    pub request_id: &'a str,
    /// What limits count.
    pub tokens: u64,
    /// What is recorded.
    pub split: Split,
    pub estimated: bool,
    pub reservation: Option<Reservation>,
    pub now: Timestamp,
}

impl Report<'_> {
    /// With the group that admitted the call, or without a reservation the key's present one.
    fn scope(&self) -> CounterScope {
        let reserved = self.reservation.as_ref().map(CounterScope::of_reservation);
        reserved.unwrap_or_else(|| CounterScope::of_key(self.key))
    }

    /// `None` for a call that used nothing.
    fn event(&self, lineage: &Lineage) -> Option<LedgerEvent> {
        (self.split.total() > 0).then(|| LedgerEvent {
            id: new_event_id(),
            recorded_at: self.now,
            request_id: redact(self.request_id, self.secret.expose_secret()),
            model: redact(self.slug, self.secret.expose_secret()),
            group_id: lineage.group.id.clone(),
            external_entity_id: lineage.group.external_entity_id.clone(),
            prefix: self.key.prefix.clone(),
            tokens: self.split,
            estimated: self.estimated,
        })
    }
}

impl Store {
    /// Without a reservation, `snapshot` has to cover [`ReadSet::legacy_idempotency_record`].
    pub async fn report(&self, snapshot: Snapshot, report: Report<'_>) -> Result<(), StoreError> {
        let Report { key, slug, request_id, ref reservation, now, .. } = report;
        let workspace = snapshot.workspace.clone();
        if reservation.is_none() {
            let legacy = snapshot.get::<IdempotencyRecord>(&legacy::idempotency_record_key(
                &workspace, request_id,
            ))?;
            if legacy.is_some_and(|record| record.counted && record.is_valid_at(now)) {
                return Ok(());
            }
        }

        let request = ItemKey::report(&workspace, &key.prefix, slug, request_id);
        let settlement = reservation.as_ref().map(|it| ItemKey::settlement(&workspace, &it.id));
        let deduplicator =
            Deduplicator { store: self, workspace, request, settlement, id: Id::random(), now };
        match Settlement::plan(reservation.as_ref(), report.tokens) {
            Settlement::Refund(owed) => {
                self.refund_all(snapshot, &report, &deduplicator, &owed).await
            }
            Settlement::Charge(tokens) => {
                let added = self.add(snapshot, &report, &deduplicator, tokens).await;
                // Even a lease that ended in an error may have landed.
                if added.is_err() {
                    deduplicator.release().await;
                }
                added
            }
        }
    }

    async fn refund_all(
        &self,
        mut snapshot: Snapshot,
        report: &Report<'_>,
        deduplicator: &Deduplicator<'_>,
        owed: &[PendingRefund],
    ) -> Result<(), StoreError> {
        let lineage = self.read_spender(&mut snapshot, &report.scope(), report.slug).await?;
        if deduplicator.count_at_once(report.event(&lineage).as_ref()).await?
            == Claim::AlreadyCounted
        {
            return Ok(());
        }
        Limiter { store: self, slug: report.slug, snapshot: &snapshot, now: report.now }
            .refund_all(owed)
            .await
    }

    async fn add(
        &self,
        mut snapshot: Snapshot,
        report: &Report<'_>,
        deduplicator: &Deduplicator<'_>,
        tokens: u64,
    ) -> Result<(), StoreError> {
        // The limits that are in force now count these tokens, whatever was reserved under.
        let keys = report.records.iter().filter_map(KeyRecord::counter_owner).collect();
        let scope = CounterScope { keys, ..report.scope() };
        let read = self.read_spender(&mut snapshot, &scope, report.slug);
        let (lease, lineage) = tokio::join!(deduplicator.lease(), read);
        if lease? == Claim::AlreadyCounted {
            return Ok(());
        }
        let (lineage, slug, now) = (lineage?, report.slug, report.now);
        let levels = levels(report.records, &lineage, slug, |limit| limit.kind == LimitType::Token);
        Limiter { store: self, slug, snapshot: &snapshot, now }.add(&levels, tokens).await?;
        deduplicator.count_leased(report.event(&lineage).as_ref()).await
    }

    /// Adds the call's groups and counters to `snapshot`, unless they were read with the key.
    async fn read_spender(
        &self,
        snapshot: &mut Snapshot,
        scope: &CounterScope,
        slug: &str,
    ) -> Result<Lineage, StoreError> {
        self.extend(
            snapshot,
            ReadSet::new(&snapshot.workspace).groups_and_counters(scope, Some(slug)),
        )
        .await?;
        snapshot.lineage_of(&scope.group)
    }
}
