//! Counts and records each usage report once, without putting a busy counter in a transaction.
//!
//! A request can die between any two writes. So a report that adds tokens first takes a short lease
//! on its receipt, then adds, and only then marks it as counted. One that gives tokens back marks it
//! first. Either way, dying halfway counts too much against limits, and never too little. The record
//! of usage is written with the mark, and so is exact.

use secrecy::{ExposeSecret, SecretString};

use super::dynamo::error::StoreError;
use super::dynamo::item::Address;
use super::handle::Store;
use super::idempotency::{Claim, Receipts};
use super::items::idempotency::Receipt;
use super::items::legacy;
use super::items::read_set::Read;
use super::items::snapshot::Snapshot;
use super::limiter::Meter;
use crate::domain::group::Lineage;
use crate::domain::id::Id;
use crate::domain::key::{KeyRecord, levels};
use crate::domain::ledger::{Event, Split, new_event_id, recordable};
use crate::domain::limits::{LimitType, Owed, Reservation, Settlement, Spender};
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
    fn spender(&self) -> Spender {
        let reserved = self.reservation.as_ref().map(Spender::of_reservation);
        reserved.unwrap_or_else(|| Spender::of_key(self.key))
    }

    /// `None` for a call that used nothing.
    fn event(&self, lineage: &Lineage) -> Option<Event> {
        (self.split.total() > 0).then(|| Event {
            id: new_event_id(),
            recorded_at: self.now,
            request_id: recordable(self.request_id, self.secret.expose_secret()),
            model: recordable(self.slug, self.secret.expose_secret()),
            group_id: lineage.group.id.clone(),
            external_entity_id: lineage.group.external_entity_id.clone(),
            prefix: self.key.prefix.clone(),
            tokens: self.split,
            estimated: self.estimated,
        })
    }
}

impl Store {
    /// Without a reservation, `seen` has to cover [`Read::legacy_receipt`].
    pub async fn report(&self, seen: Snapshot, report: Report<'_>) -> Result<(), StoreError> {
        let Report { key, slug, request_id, ref reservation, now, .. } = report;
        let workspace = seen.workspace.clone();
        if reservation.is_none() {
            let legacy = seen.get::<Receipt>(&legacy::receipt_address(&workspace, request_id))?;
            if legacy.is_some_and(|receipt| receipt.counted && receipt.holds_at(now)) {
                return Ok(());
            }
        }

        let request = Address::report(&workspace, &key.prefix, slug, request_id);
        let settlement = reservation.as_ref().map(|it| Address::settlement(&workspace, &it.id));
        let receipts =
            Receipts { store: self, workspace, request, settlement, id: Id::random(), now };
        match Settlement::plan(reservation.as_ref(), report.tokens) {
            Settlement::GiveBack(owed) => self.give_back(seen, &report, &receipts, &owed).await,
            Settlement::Add(tokens) => {
                let added = self.add(seen, &report, &receipts, tokens).await;
                // Even a lease that ended in an error may have landed.
                if added.is_err() {
                    receipts.release().await;
                }
                added
            }
        }
    }

    async fn give_back(
        &self,
        mut seen: Snapshot,
        report: &Report<'_>,
        receipts: &Receipts<'_>,
        owed: &[Owed],
    ) -> Result<(), StoreError> {
        let lineage = self.read_spender(&mut seen, &report.spender(), report.slug).await?;
        if receipts.count_at_once(report.event(&lineage).as_ref()).await? == Claim::AlreadyCounted {
            return Ok(());
        }
        Meter { store: self, slug: report.slug, seen: &seen, now: report.now }.give_back(owed).await
    }

    async fn add(
        &self,
        mut seen: Snapshot,
        report: &Report<'_>,
        receipts: &Receipts<'_>,
        tokens: u64,
    ) -> Result<(), StoreError> {
        // The limits that are in force now count these tokens, whatever was reserved under.
        let keys = report.records.iter().filter_map(KeyRecord::own_counter).collect();
        let spender = Spender { keys, ..report.spender() };
        let read = self.read_spender(&mut seen, &spender, report.slug);
        let (lease, lineage) = tokio::join!(receipts.lease(), read);
        if lease? == Claim::AlreadyCounted {
            return Ok(());
        }
        let (lineage, slug, now) = (lineage?, report.slug, report.now);
        let levels = levels(report.records, &lineage, slug, |limit| limit.kind == LimitType::Token);
        Meter { store: self, slug, seen: &seen, now }.add(&levels, tokens).await?;
        receipts.count_leased(report.event(&lineage).as_ref()).await
    }

    /// Adds the call's groups and counters to `seen`, unless they were read with the key.
    async fn read_spender(
        &self,
        seen: &mut Snapshot,
        spender: &Spender,
        slug: &str,
    ) -> Result<Lineage, StoreError> {
        self.extend(seen, Read::new(&seen.workspace).spending(spender, Some(slug))).await?;
        seen.lineage_of(&spender.group)
    }
}
