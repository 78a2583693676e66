//! Counts each usage report once, without putting a busy counter in a transaction.
//!
//! A report that adds tokens takes a short lease on its `request_id` and its reservation, adds, and
//! then marks them as counted. One that gives tokens back marks them first. So if either dies
//! halfway, too much is counted, and never too little.

use serde::{Deserialize, Serialize};

use crate::domain::group::LimitType;
use crate::domain::id::Id;
use crate::domain::meter::reservation::Reservation;
use crate::domain::record::KeyRecord;
use crate::domain::timestamp::Timestamp;
use crate::store::dynamo::backoff::Backoff;
use crate::store::dynamo::client::Store;
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::outcome::Commit;
use crate::store::dynamo::write::{Outcome, Write};
use crate::store::items::address::{self as item, Address, number, text};
use crate::store::items::snapshot::{Read, Snapshot};
use crate::store::limits::spend::Meter;

/// Longer than any request may take.
const LEASE_SECONDS: i64 = 15;
const REMEMBER_SECONDS: i64 = 24 * 60 * 60;
/// A settlement has to outlast its reservation on the slowest clock.
const SKEW_SECONDS: i64 = 60 * 60;

pub struct Report<'a> {
    pub key: &'a KeyRecord,
    pub slug: &'a str,
    pub request_id: &'a str,
    pub tokens: u64,
    pub reservation: Option<Reservation>,
    pub now: Timestamp,
}

#[derive(Serialize, Deserialize)]
struct Receipt {
    write_id: Id,
    counted: bool,
    /// From this millisecond on the item means nothing, whether or not TTL has removed it.
    holds_until: i64,
    ttl: i64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Leased,
    Counted,
    Released,
}

enum Lease {
    Held,
    AlreadyCounted,
}

/// The items that say what became of one report: its `request_id`'s, and then its reservation's.
struct Receipts<'a> {
    store: &'a Store,
    workspace: Id,
    addresses: Vec<Address>,
    id: Id,
    now: Timestamp,
}

impl Store {
    /// `seen` has to cover the former report. Whatever else it lacks is read beside the lease.
    pub async fn report(&self, mut seen: Snapshot, report: Report<'_>) -> Result<(), StoreError> {
        let Report { key, slug, request_id, tokens, reservation, now } = report;
        let workspace = seen.workspace.clone();
        let former: Option<Receipt> = seen.get(&Address::former_report(&workspace, request_id))?;
        if former.is_some_and(|receipt| receipt.counted && receipt.holds_until > now.millis()) {
            return Ok(());
        }

        let mut addresses = vec![Address::report(&workspace, &key.prefix, slug, request_id)];
        addresses.extend(
            reservation.iter().map(|reserved| Address::settlement(&workspace, &reserved.id)),
        );
        let (group, mode, reserved, taken) = match &reservation {
            Some(Reservation { group, mode, tokens, taken, .. }) => {
                (group, *mode, *tokens, taken.as_slice())
            }
            None => (&key.group_id, key.mode, 0, &[][..]),
        };
        let read = Read::new(&workspace).spending(group, mode, Some(slug));
        let receipts = Receipts { store: self, workspace, addresses, id: Id::random(), now };
        let stage = if tokens > reserved { Stage::Leased } else { Stage::Counted };

        let (lease, read) = tokio::join!(receipts.take(stage), self.extend(&mut seen, read));
        let lineage = match (lease, read.and_then(|()| seen.lineage_of(group))) {
            (Ok(Lease::AlreadyCounted), _) => return Ok(()),
            (Ok(Lease::Held), Ok(lineage)) => lineage,
            // The lease may have landed all the same.
            (Err(error), _) | (_, Err(error)) => return receipts.finish(Err(error)).await,
        };
        let meter = Meter { store: self, slug, seen: &seen, now };
        if stage == Stage::Counted {
            return meter.give_back(taken, reserved - tokens).await;
        }
        let levels = lineage.levels(slug, |limit| limit.kind == LimitType::Token);
        receipts.finish(meter.add(&levels, tokens - reserved).await).await
    }
}

impl Receipts<'_> {
    fn writes(&self, stage: Stage, condition: &str) -> Result<Vec<Write>, StoreError> {
        let mut writes = Vec::new();
        for (address, margin) in self.addresses.iter().zip([0, SKEW_SECONDS]) {
            let seconds = match stage {
                Stage::Leased => LEASE_SECONDS,
                Stage::Counted => REMEMBER_SECONDS + margin,
                Stage::Released => -SKEW_SECONDS,
            };
            let receipt = Receipt {
                write_id: self.id.clone(),
                counted: stage == Stage::Counted,
                holds_until: self.now.plus_seconds(seconds).millis(),
                ttl: self.now.seconds() + 2 * REMEMBER_SECONDS,
            };
            writes.push(Write::put(item::encode(address.clone(), &receipt)?, condition));
        }
        Ok(writes)
    }

    async fn take(&self, stage: Stage) -> Result<Lease, StoreError> {
        let mut backoff = Backoff::default();
        loop {
            let writes = self.writes(stage, "attribute_not_exists(pk) OR holds_until <= :now")?;
            let writes: Vec<Write> = writes
                .into_iter()
                .map(|put| put.value(":now", number(self.now.millis())))
                .collect();
            let mut found: Vec<Receipt> = Vec::new();
            if let [only] = writes.as_slice() {
                let Outcome::Refused(item) = self.store.write(only).await? else {
                    return Ok(Lease::Held);
                };
                found.extend(item.map(item::decode).transpose()?);
            } else if self.store.transact(writes).await? == Commit::Landed {
                return Ok(Lease::Held);
            } else {
                let seen =
                    self.store.read(Read::new(&self.workspace).addresses(&self.addresses)).await?;
                for address in &self.addresses {
                    found.extend(seen.get(address)?);
                }
            }
            found.retain(|receipt| receipt.holds_until > self.now.millis());
            if found.iter().any(|receipt| receipt.write_id == self.id) {
                return Ok(Lease::Held);
            }
            if found.iter().any(|receipt| receipt.counted) {
                return Ok(Lease::AlreadyCounted);
            }
            // Its twin is still at work and may yet fail, so this one cannot claim success.
            backoff.wait().await?;
        }
    }

    /// If this fails the lease runs out, and at worst a repeat is counted.
    async fn finish(&self, added: Result<(), StoreError>) -> Result<(), StoreError> {
        let stage = if added.is_ok() { Stage::Counted } else { Stage::Released };
        let writes = self
            .writes(stage, "write_id = :id")?
            .into_iter()
            .map(|put| put.value(":id", text(&self.id)));
        futures_util::future::join_all(writes.map(async |put| self.store.write(&put).await)).await;
        added
    }
}
