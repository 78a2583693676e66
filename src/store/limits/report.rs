//! Counts each usage report once, without putting a busy counter in a transaction.
//!
//! A request can die between any two writes. So a report that adds tokens first takes a short lease
//! on its receipt, then adds, and only then marks it as counted. One that gives tokens back marks
//! it first. Either way, dying halfway counts too much, and never too little.

use super::counters::Meter;
use super::receipts::{Claim, Receipts, Stage};
use crate::domain::group::LimitType;
use crate::domain::meter::reservation::Reservation;
use crate::domain::meter::settlement::Settlement;
use crate::domain::record::KeyRecord;
use crate::domain::timestamp::Timestamp;
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::item::Address;
use crate::store::handle::Store;
use crate::store::items::legacy;
use crate::store::items::read::Read;
use crate::store::items::receipt::Receipt;
use crate::store::items::snapshot::Snapshot;

pub struct Report<'a> {
    pub key: &'a KeyRecord,
    pub slug: &'a str,
    pub request_id: &'a str,
    pub tokens: u64,
    pub reservation: Option<Reservation>,
    pub now: Timestamp,
}

impl Store {
    /// Without a reservation, `seen` has to cover [`Read::legacy_receipt`]. Whatever else it lacks is
    /// read beside the claim.
    pub async fn report(&self, mut seen: Snapshot, report: Report<'_>) -> Result<(), StoreError> {
        let Report { key, slug, request_id, tokens, reservation, now } = report;
        let workspace = seen.workspace.clone();
        if reservation.is_none() {
            let legacy = seen.get::<Receipt>(&legacy::receipt_address(&workspace, request_id))?;
            if legacy.is_some_and(|receipt| receipt.counted && receipt.holds_at(now)) {
                return Ok(());
            }
        }

        let settlement = Settlement::plan(reservation.as_ref(), tokens);
        let (group, mode) =
            reservation.as_ref().map_or((&key.group_id, key.mode), |it| (&it.group, it.mode));
        let request = Address::report(&workspace, &key.prefix, slug, request_id);
        let settled = reservation.as_ref().map(|it| Address::settlement(&workspace, &it.id));
        let receipts = Receipts::new(&self.table, request, settled, now);
        let stage = match settlement {
            Settlement::Add(_) => Stage::Leased,
            Settlement::GiveBack(_) => Stage::Counted,
        };

        let read = Read::new(&workspace).spending(group, mode, Some(slug));
        let (claim, read) = tokio::join!(receipts.claim(stage), self.extend(&mut seen, read));
        let lineage = match (claim, read.and_then(|()| seen.lineage_of(group))) {
            (Ok(Claim::AlreadyCounted), _) => return Ok(()),
            (Ok(Claim::Ours), Ok(lineage)) => lineage,
            // The claim may have landed all the same.
            (Err(error), _) | (_, Err(error)) => return receipts.finish(Err(error)).await,
        };
        let meter = Meter { store: self, slug, seen: &seen, now };
        match settlement {
            Settlement::GiveBack(owed) => meter.give_back(&owed).await,
            Settlement::Add(tokens) => {
                let levels = lineage.levels(slug, |limit| limit.kind == LimitType::Token);
                receipts.finish(meter.add(&levels, tokens).await).await
            }
        }
    }
}
