//! Claims a report's receipts, so that of all its twins and repeats only one goes on to count it.

use futures_util::future::join_all;

use crate::domain::id::Id;
use crate::domain::timestamp::Timestamp;
use crate::store::dynamo::backoff::Backoff;
use crate::store::dynamo::client::Table;
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::item::{Address, Item, number, text};
use crate::store::dynamo::outcome::Commit;
use crate::store::dynamo::write::{Outcome, Write};
use crate::store::items::format;
use crate::store::items::receipt::Receipt;

/// Longer than any request may take.
const LEASE_SECONDS: i64 = 15;
const REMEMBER_SECONDS: i64 = 24 * 60 * 60;
/// A settlement has to outlast its reservation on the slowest clock.
const SKEW_SECONDS: i64 = 60 * 60;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    /// A request is counting the report. If it dies, another may take over when the lease runs out.
    Leased,
    Counted,
    /// The request has failed, and another may take over at once.
    Released,
}

pub enum Claim {
    Ours,
    AlreadyCounted,
}

pub struct Receipts<'a> {
    table: &'a Table,
    /// The `request_id`'s, and then the reservation's.
    addresses: Vec<Address>,
    id: Id,
    now: Timestamp,
}

impl<'a> Receipts<'a> {
    pub fn new(table: &'a Table, addresses: Vec<Address>, now: Timestamp) -> Self {
        Self { table, addresses, id: Id::random(), now }
    }

    fn writes(&self, stage: Stage, condition: &str) -> Result<Vec<Write>, StoreError> {
        let mut writes = Vec::new();
        for (address, margin) in self.addresses.iter().zip([0, SKEW_SECONDS]) {
            let seconds = match stage {
                Stage::Leased => LEASE_SECONDS,
                Stage::Counted => REMEMBER_SECONDS + margin,
                Stage::Released => -SKEW_SECONDS,
            };
            let receipt = Receipt::new(&self.id, stage == Stage::Counted, self.now, seconds);
            writes.push(Write::put(receipt.encode(address.clone())?, condition));
        }
        Ok(writes)
    }

    pub async fn claim(&self, stage: Stage) -> Result<Claim, StoreError> {
        let mut backoff = Backoff::default();
        loop {
            let Some(rivals) = self.try_to_claim(stage).await? else { return Ok(Claim::Ours) };
            let rivals = rivals.into_iter().map(format::decode);
            let mut rivals = rivals.collect::<Result<Vec<Receipt>, _>>()?;
            rivals.retain(|receipt| receipt.holds_at(self.now));
            if rivals.iter().any(|receipt| receipt.write_id == self.id) {
                return Ok(Claim::Ours);
            }
            if rivals.iter().any(|receipt| receipt.counted) {
                return Ok(Claim::AlreadyCounted);
            }
            // A twin is still at work and may yet fail, so this request cannot claim success.
            backoff.wait().await?;
        }
    }

    /// `None` if the write landed, and otherwise the receipts that are there.
    async fn try_to_claim(&self, stage: Stage) -> Result<Option<Vec<Item>>, StoreError> {
        let writes = self.writes(stage, "attribute_not_exists(pk) OR holds_until <= :now")?;
        let writes: Vec<Write> =
            writes.into_iter().map(|put| put.value(":now", number(self.now.millis()))).collect();
        if let [only] = writes.as_slice() {
            return Ok(match self.table.write(only).await? {
                Outcome::Written(_) => None,
                Outcome::Refused(found) => Some(found.into_iter().collect()),
            });
        }
        if self.table.transact(writes).await? == Commit::Landed {
            return Ok(None);
        }
        Ok(Some(self.table.get_all(self.addresses.clone()).await?.into_values().collect()))
    }

    /// Ends the lease. If this fails the lease runs out, and at worst a repeat is counted.
    pub async fn finish(&self, added: Result<(), StoreError>) -> Result<(), StoreError> {
        let stage = if added.is_ok() { Stage::Counted } else { Stage::Released };
        let writes = self.writes(stage, "write_id = :id")?.into_iter();
        let writes = writes.map(|put| put.value(":id", text(&self.id)));
        join_all(writes.map(async |put| self.table.write(&put).await)).await;
        added
    }
}
