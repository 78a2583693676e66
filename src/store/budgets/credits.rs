//! Adds each credit exactly once, and lists an account's credits.

use crate::domain::id::Id;
use crate::domain::money::Credit;
use crate::domain::owner::CounterOwner;
use crate::store::dynamo::backoff::Backoff;
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::item::ItemKey;
use crate::store::dynamo::outcome::CommitOutcome;
use crate::store::handle::Store;
use crate::store::items::credit::{self, CreditRecord};
use crate::store::items::read_set::ReadSet;
use crate::store::items::{account, format};

/// Sorts after every list position.
const END_OF_LIST: &str = "~";

pub enum CreditOutcome {
    Added,
    /// Another request has used the id, for this credit.
    IdTaken(Credit),
}

impl Store {
    pub async fn add_credit(
        &self,
        workspace: &Id,
        credit: &Credit,
    ) -> Result<CreditOutcome, StoreError> {
        let record = CreditRecord { credit: credit.clone(), write_id: Id::random() };
        let mut backoff = Backoff::default();
        loop {
            let mut writes = Vec::from(credit::create(workspace, &record)?);
            writes.push(account::add_credit(workspace, credit));
            if self.table.transact(writes).await? == CommitOutcome::Committed {
                return Ok(CreditOutcome::Added);
            }
            let snapshot = self.read(ReadSet::new(workspace).credit(Some(&credit.id))).await?;
            match snapshot.get::<CreditRecord>(&ItemKey::credit(workspace, &credit.id))? {
                Some(found) if found.write_id == record.write_id => {
                    return Ok(CreditOutcome::Added);
                }
                Some(found) => return Ok(CreditOutcome::IdTaken(found.credit)),
                None => backoff.wait().await?,
            }
        }
    }

    /// At least `limit` credits that follow the position `after`, or all that do. They are oldest
    /// first, each with its position.
    pub async fn list_credits(
        &self,
        workspace: &Id,
        owner: &CounterOwner,
        after: Option<String>,
        limit: usize,
    ) -> Result<Vec<(String, Credit)>, StoreError> {
        let (pk, mut after, mut credits) = (ItemKey::credits(workspace, owner), after, Vec::new());
        loop {
            // The range includes its start, and no position extends another.
            let start = format!("{}0", after.unwrap_or_default());
            let page = self.table.range(&pk, &start, END_OF_LIST, limit).await?;
            for item in page.items {
                let credit = format::decode(item)?;
                credits.push((credit::list_position(&credit), credit));
            }
            after = page.last_evaluated_key;
            if after.is_none() || credits.len() >= limit {
                return Ok(credits);
            }
        }
    }
}
