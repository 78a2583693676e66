//! Claims a report's receipt, so that of all its twins and repeats only one goes on to count it.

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
    request: Address,
    /// Servers reuse request ids, so a report with a reservation is known by that alone. Its
    /// `request_id` is then only noted, for a later report that has no reservation.
    settlement: Option<Address>,
    id: Id,
    now: Timestamp,
}

impl<'a> Receipts<'a> {
    pub fn new(
        table: &'a Table,
        request: Address,
        settlement: Option<Address>,
        now: Timestamp,
    ) -> Self {
        Self { table, request, settlement, id: Id::random(), now }
    }

    /// The receipt by which this report's twins and repeats are known.
    fn address(&self) -> &Address {
        self.settlement.as_ref().unwrap_or(&self.request)
    }

    fn item(&self, address: &Address, stage: Stage) -> Result<Item, StoreError> {
        let seconds = match stage {
            Stage::Leased => LEASE_SECONDS,
            Stage::Counted if *address == self.request => REMEMBER_SECONDS,
            Stage::Counted => REMEMBER_SECONDS + SKEW_SECONDS,
            Stage::Released => -SKEW_SECONDS,
        };
        Receipt::new(&self.id, stage == Stage::Counted, self.now, seconds).encode(address.clone())
    }

    pub async fn claim(&self, stage: Stage) -> Result<Claim, StoreError> {
        let mut backoff = Backoff::default();
        loop {
            let item = self.item(self.address(), stage)?;
            let put = Write::put(item, "attribute_not_exists(pk) OR holds_until <= :now");
            let put = put.value(":now", number(self.now.millis()));
            let Outcome::Refused(found) = self.send(put, stage).await? else {
                return Ok(Claim::Ours);
            };
            let found: Option<Receipt> = found.map(format::decode).transpose()?;
            match found.filter(|receipt| receipt.holds_at(self.now)) {
                Some(receipt) if receipt.write_id == self.id => return Ok(Claim::Ours),
                Some(receipt) if receipt.counted => return Ok(Claim::AlreadyCounted),
                // A twin is still at work and may yet fail, so this request cannot claim success.
                _ => backoff.wait().await?,
            }
        }
    }

    /// Ends the lease. If this fails the lease runs out, and at worst a repeat is counted.
    pub async fn finish(&self, added: Result<(), StoreError>) -> Result<(), StoreError> {
        let stage = if added.is_ok() { Stage::Counted } else { Stage::Released };
        self.end_lease(stage).await.ok();
        added
    }

    async fn end_lease(&self, stage: Stage) -> Result<(), StoreError> {
        let mut backoff = Backoff::default();
        loop {
            let put = Write::put(self.item(self.address(), stage)?, "write_id = :id");
            let put = put.value(":id", text(&self.id));
            match self.send(put, stage).await? {
                // Only another transaction was in the way.
                refused @ Outcome::Refused(_) if refused.landed("write_id", self.id.as_str()) => {
                    backoff.wait().await?
                }
                _ => return Ok(()),
            }
        }
    }

    async fn send(&self, put: Write, stage: Stage) -> Result<Outcome, StoreError> {
        if stage != Stage::Counted || self.settlement.is_none() {
            return self.table.write(&put).await;
        }
        let note = Write::overwrite(self.item(&self.request, stage)?);
        if self.table.transact(vec![put, note]).await? == Commit::Landed {
            return Ok(Outcome::Written(None));
        }
        Ok(Outcome::Refused(
            self.table.get_all([self.address().clone()]).await?.into_values().next(),
        ))
    }
}
