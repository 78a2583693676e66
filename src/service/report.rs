//! Records a usage report in the ledger exactly once, and then settles its limit counters.
//!
//! One transaction writes the idempotency record, the event, the daily total and each budget's
//! spend, so the ledger is exact and the budgets equal it. Counters are hot items and stay out of
//! transactions: only the request that wins that transaction adjusts them, so retries never count
//! again. Adjustments that fail are left on the record for a retry to claim.

use secrecy::ExposeSecret;

use super::lookup::KeyMatch;
use crate::domain::group::Group;
use crate::domain::key::{KeyRecord, budgets_for_key, levels_for_key};
use crate::domain::ledger::{LedgerEntry, LedgerEvent, REDACTED_KEY, new_event_id, redact};
use crate::domain::limits::{
    Adjustment, CounterScope, Limit, Reservation, Settlement, UnverifiedReservation,
};
use crate::domain::money::BillingTerms;
use crate::domain::time::Timestamp;
use crate::store::{Deduplicator, Limiter, ReadSet, RecordOutcome, Snapshot, Store, StoreError};
use crate::wire::usage::UsageReport;

#[derive(Debug, thiserror::Error)]
pub enum ReportError {
    #[error("No such key")]
    UnknownKey,
    #[error(
        "reservation must be one that verify issued for this key and model in the last 24 hours"
    )]
    InvalidReservation,
    /// It has an error code of its own, so that a gateway can tell it from the 400 with which 0.3
    /// rejects every report by prefix. An unknown prefix gets it too.
    #[error(
        "reservation must be one that verify issued for this prefix and model in the last 24 hours"
    )]
    InvalidReservationForPrefix,
    #[error(transparent)]
    Storage(#[from] StoreError),
}

/// Adds what [`report`] needs to the batch that looks up the key.
pub fn report_reads(reads: ReadSet, report: &UsageReport) -> ReadSet {
    let reads = reads.key(&report.prefix);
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
    KeyMatch { mut records, mut snapshot }: KeyMatch,
    report: &UsageReport,
    now: Timestamp,
) -> Result<(), ReportError> {
    records.extend(snapshot.key(report.prefix.as_ref())?);
    let reservation = match verify_reservation(report, &records, now) {
        Err(_) if report.key.is_none() => return Err(ReportError::InvalidReservationForPrefix),
        result => result?,
    };
    let key = records.first().ok_or(ReportError::UnknownKey)?;
    if reservation.is_none() && snapshot.has_legacy_report(&report.request_id, now)? {
        return Ok(());
    }

    // The call belongs to the group that admitted it or, without a reservation, the key's current one.
    let (reservation, slug) = (reservation.as_ref(), report.model.as_str());
    let mut scope = reservation.map_or_else(|| key.counter_scope(), CounterScope::of_reservation);
    let settlement = Settlement::plan(reservation, report.tokens);
    if let Settlement::Charge(_) = settlement {
        // Extra tokens count against the limits in force now, which a key may have gained since.
        let limited =
            records.iter().filter(|record| record.restrictions.limits().any(Limit::counts_tokens));
        scope.keys.extend(limited.filter_map(KeyRecord::counter_owner));
    }
    let reads = ReadSet::new(&snapshot.workspace).groups_and_counters(&scope, Some(slug));
    store.extend(&mut snapshot, reads).await?;
    let lineage = snapshot.require_lineage(&scope.group)?;
    let mut levels = levels_for_key(&records, &lineage, slug, Limit::counts_tokens);
    if let Some(reservation) = reservation.filter(|_| report.key.is_none()) {
        // A prefix finds only one of a key's records. The reservation names the others' counters.
        for reserved in reservation.other_key_levels(&key.prefix) {
            let counter = snapshot.counter(&reserved.0, slug)?;
            levels.push(reserved.to_level(&counter, &reservation.group));
        }
    }
    let planned = settlement.into_adjustments(levels);

    let deduplicator = Deduplicator::new(
        store,
        &snapshot.workspace,
        &key.prefix,
        slug,
        &report.request_id,
        reservation.map(|reservation| &reservation.id),
        now,
    );
    let terms = match reservation {
        Some(reservation) => reservation.billing.clone(),
        None => lineage
            .price(slug)
            .map(|prices| BillingTerms::new(prices, &budgets_for_key(&records, &lineage), None)),
    };
    let entry = ledger_entry(report, key, &lineage.group, terms.as_ref(), now);
    let (mut adjustments, counters) = match deduplicator.record(&entry, &planned).await? {
        RecordOutcome::First => (planned, Ok(snapshot)),
        RecordOutcome::Duplicate(pending) => {
            // The snapshot may predate the failed attempt, or lack its counters.
            let counters = read_counters(store, &snapshot, &pending, slug).await;
            (pending, counters)
        }
    };
    let result = match counters {
        Ok(snapshot) => {
            Limiter { store, slug, snapshot: &snapshot, now }.adjust(&mut adjustments).await
        }
        Err(error) => Err(error),
    };
    deduplicator.save_pending(&adjustments).await;
    Ok(result?)
}

fn verify_reservation(
    report: &UsageReport,
    records: &[KeyRecord],
    now: Timestamp,
) -> Result<Option<Reservation>, ReportError> {
    let Some(text) = &report.reservation else { return Ok(None) };
    let unverified = UnverifiedReservation::parse(text).ok_or(ReportError::InvalidReservation)?;
    if records.is_empty() {
        return Err(ReportError::UnknownKey);
    }
    let secrets = records.iter().map(KeyRecord::reservation_secret);
    unverified.verify(secrets, &report.model, now).map(Some).ok_or(ReportError::InvalidReservation)
}

async fn read_counters(
    store: &Store,
    snapshot: &Snapshot,
    adjustments: &[Adjustment],
    slug: &str,
) -> Result<Snapshot, StoreError> {
    let owners = adjustments.iter().map(Adjustment::owner);
    let reads =
        owners.fold(ReadSet::new(&snapshot.workspace), |reads, owner| reads.counter(owner, slug));
    store.read(reads).await
}

/// A call that failed has no event and costs nothing, but still releases its hold.
fn ledger_entry(
    report: &UsageReport,
    key: &KeyRecord,
    group: &Group,
    terms: Option<&BillingTerms>,
    now: Timestamp,
) -> LedgerEntry {
    let mut usage = report.reported().normalize(report.tokens);
    // Without a split, output is charged at the input price.
    usage.estimated |= terms.is_some() && !usage.is_empty() && report.reported().split().is_none();
    let redact = |text: &str| match &report.key {
        Some(plaintext) => redact(text, plaintext.expose_secret()),
        // Without the plaintext, only the hash can find the key, and it does not say where it is.
        None if key.appears_in(text) => REDACTED_KEY.to_owned(),
        None => text.to_owned(),
    };
    let event = (report.served || !usage.is_empty()).then(|| LedgerEvent {
        id: new_event_id(),
        recorded_at: now,
        request_id: redact(&report.request_id),
        model: redact(&report.model),
        group_id: group.id.clone(),
        external_entity_id: group.external_entity_id.clone(),
        prefix: key.prefix.clone(),
        usage,
        cost: terms.map(|terms| terms.prices.cost(usage)),
    });
    let cost = event.as_ref().and_then(|event| event.cost).unwrap_or_default();
    let postings = terms.map(|terms| terms.postings(cost, now)).unwrap_or_default();
    LedgerEntry { event, postings }
}
