//! Records a usage report in the ledger exactly once, and settles its limit counters.
//!
//! Counters are hot items and stay out of transactions, so a request can fail between two writes. A
//! report that charges tokens takes a short lease on its idempotency record, charges, and then marks
//! the record as counted. A report that refunds marks it first. Charges are thus at-least-once and
//! refunds at-most-once, so a failure over-counts against limits. The ledger is written in the same
//! transaction as the mark, so it is exact.

use secrecy::ExposeSecret;

use super::lookup::KeyMatch;
use crate::domain::group::Lineage;
use crate::domain::key::{KeyRecord, levels_for_key};
use crate::domain::ledger::{LedgerEvent, new_event_id, redact};
use crate::domain::limits::{
    CounterScope, LimitType, PendingRefund, Settlement, UnverifiedReservation,
};
use crate::domain::time::Timestamp;
use crate::store::{AcquireOutcome, Deduplicator, Limiter, ReadSet, Snapshot, Store, StoreError};
use crate::wire::usage::UsageReport;

#[derive(Debug, thiserror::Error)]
pub enum ReportError {
    #[error("No such key")]
    UnknownKey,
    #[error(
        "reservation must be one that verify issued for this key and model in the last 24 hours"
    )]
    InvalidReservation,
    #[error(transparent)]
    Storage(#[from] StoreError),
}

/// Adds what [`report`] needs to the batch that looks up the key.
pub fn report_reads(reads: ReadSet, report: &UsageReport) -> ReadSet {
    match report.reservation.as_deref().and_then(UnverifiedReservation::parse) {
        // The event names the group that admitted the call, which the key may since have left.
        Some(UnverifiedReservation { claims, .. }) => {
            reads.groups_and_counters(&CounterScope::of_reservation(&claims), Some(&report.model))
        }
        None => reads.legacy_idempotency_record(Some(&report.request_id)),
    }
}

/// The snapshot in `key_match` must cover [`report_reads`]. A duplicate succeeds and changes nothing.
pub async fn report(
    store: &Store,
    KeyMatch { records, snapshot }: KeyMatch,
    report: &UsageReport,
    now: Timestamp,
) -> Result<(), ReportError> {
    let parse = |text| UnverifiedReservation::parse(text).ok_or(ReportError::InvalidReservation);
    let unverified = report.reservation.as_deref().map(parse).transpose()?;
    let key = records.first().ok_or(ReportError::UnknownKey)?;
    let verify = |unverified: UnverifiedReservation| {
        let secrets = records.iter().map(KeyRecord::reservation_secret);
        unverified.verify(secrets, &report.model, now).ok_or(ReportError::InvalidReservation)
    };
    let reservation = unverified.map(verify).transpose()?;
    if reservation.is_none() && snapshot.has_legacy_report(&report.request_id, now)? {
        return Ok(());
    }

    let reservation = reservation.as_ref();
    let settler = Settler {
        store,
        deduplicator: Deduplicator::new(
            store,
            &snapshot.workspace,
            &key.prefix,
            &report.model,
            &report.request_id,
            reservation.map(|reservation| &reservation.id),
            now,
        ),
        scope: reservation.map_or_else(|| key.counter_scope(), CounterScope::of_reservation),
        key,
        records: &records,
        report,
        now,
    };
    match Settlement::plan(reservation, report.tokens) {
        Settlement::Refund(refunds) => Ok(settler.refund(snapshot, &refunds).await?),
        Settlement::Charge(tokens) => {
            let result = settler.charge(snapshot, tokens).await;
            // The lease may have been written even if acquiring it returned an error.
            if result.is_err() {
                settler.deduplicator.release().await;
            }
            Ok(result?)
        }
    }
}

/// A validated report, on its way to the counters and the ledger.
struct Settler<'a> {
    store: &'a Store,
    deduplicator: Deduplicator<'a>,
    /// The counters of the group that admitted the call or, without a reservation, of the key's
    /// current group.
    scope: CounterScope,
    /// The first of `records`.
    key: &'a KeyRecord,
    records: &'a [KeyRecord],
    report: &'a UsageReport,
    now: Timestamp,
}

impl Settler<'_> {
    async fn refund(
        &self,
        mut snapshot: Snapshot,
        refunds: &[PendingRefund],
    ) -> Result<(), StoreError> {
        let lineage = self.read_scope(&mut snapshot, &self.scope).await?;
        let event = self.event(&lineage);
        if self.deduplicator.count_without_lease(event.as_ref()).await?
            == AcquireOutcome::AlreadyCounted
        {
            return Ok(());
        }
        self.limiter(&snapshot).refund_all(refunds).await
    }

    async fn charge(&self, mut snapshot: Snapshot, tokens: u64) -> Result<(), StoreError> {
        // Extra tokens count against the limits in force now, not those at admission.
        let keys = self.records.iter().filter_map(KeyRecord::counter_owner).collect();
        let scope = CounterScope { keys, ..self.scope.clone() };
        let (lease, lineage) =
            tokio::join!(self.deduplicator.lease(), self.read_scope(&mut snapshot, &scope));
        if lease? == AcquireOutcome::AlreadyCounted {
            return Ok(());
        }
        let lineage = lineage?;
        let levels = levels_for_key(self.records, &lineage, &self.report.model, |limit| {
            limit.kind == LimitType::Token
        });
        self.limiter(&snapshot).charge_unchecked(&levels, tokens).await?;
        self.deduplicator.count_leased(self.event(&lineage).as_ref()).await
    }

    /// Adds the scope's groups and counters to `snapshot`, unless they were read with the key.
    async fn read_scope(
        &self,
        snapshot: &mut Snapshot,
        scope: &CounterScope,
    ) -> Result<Lineage, StoreError> {
        let reads =
            ReadSet::new(&snapshot.workspace).groups_and_counters(scope, Some(&self.report.model));
        self.store.extend(snapshot, reads).await?;
        snapshot.require_lineage(&scope.group)
    }

    fn limiter<'a>(&'a self, snapshot: &'a Snapshot) -> Limiter<'a> {
        Limiter { store: self.store, slug: &self.report.model, snapshot, now: self.now }
    }

    /// `None` for a call that used no tokens.
    fn event(&self, lineage: &Lineage) -> Option<LedgerEvent> {
        let (usage, plaintext) = (self.report.usage(), self.report.key.expose_secret());
        (usage.total() > 0).then(|| LedgerEvent {
            id: new_event_id(),
            recorded_at: self.now,
            request_id: redact(&self.report.request_id, plaintext),
            model: redact(&self.report.model, plaintext),
            group_id: lineage.group.id.clone(),
            external_entity_id: lineage.group.external_entity_id.clone(),
            prefix: self.key.prefix.clone(),
            usage,
        })
    }
}
