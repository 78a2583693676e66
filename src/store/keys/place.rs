//! Reads the groups that keys are in. A key can move between the two reads.

use aws_sdk_dynamodb::operation::transact_get_items::TransactGetItemsError::TransactionCanceledException;
use aws_sdk_dynamodb::types::{Get, TransactGetItem};

use crate::domain::id::Id;
use crate::domain::record::{KeyRecord, PlacedKey};
use crate::store::dynamo::backoff::Backoff;
use crate::store::dynamo::client::Store;
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::send::may_pass;
use crate::store::items::address::{self as item, Address};
use crate::store::items::snapshot::{Read, Snapshot};

impl Store {
    /// The keys in the same order. `seen` is left with the counters for `slug` that they spend from.
    pub async fn place(
        &self,
        seen: &mut Snapshot,
        mut keys: Vec<KeyRecord>,
        slug: Option<&str>,
    ) -> Result<Vec<PlacedKey>, StoreError> {
        let mut backoff = Backoff::default();
        loop {
            let mut read = Read::new(&seen.workspace);
            for key in &keys {
                read = read.spending(&key.group_id, key.mode, slug);
            }
            self.extend(seen, read).await?;
            let mut placed = Vec::new();
            for key in keys {
                placed.push(PlacedKey { lineage: seen.lineage_of(&key.group_id)?, key });
            }
            match self.moved_since(&seen.workspace, &placed).await? {
                None => return Ok(placed),
                Some(moved) => keys = moved,
            }
            backoff.wait().await?;
        }
    }

    /// No key leaves a deleted group, so one that is still there after the deletion was seen has
    /// ended for good. Without this look, a key that left just in time would read as revoked.
    async fn moved_since(
        &self,
        workspace: &Id,
        placed: &[PlacedKey],
    ) -> Result<Option<Vec<KeyRecord>>, StoreError> {
        if placed.iter().all(|one| one.key.revoked_at.is_some() || one.lineage.is_live()) {
            return Ok(None);
        }
        let keys = self.settled(workspace, placed).await?;
        let has_moved = keys.iter().zip(placed).any(|(key, was)| key.group_id != was.key.group_id);
        Ok(has_moved.then_some(keys))
    }

    /// The keys again, once no move is half-way. A plain read could still show a key in the group
    /// that its move has already checked and released.
    async fn settled(
        &self,
        workspace: &Id,
        placed: &[PlacedKey],
    ) -> Result<Vec<KeyRecord>, StoreError> {
        let mut request = self.client.transact_get_items();
        for PlacedKey { key, .. } in placed {
            let address = Address::key(workspace, &key.prefix).into_key();
            let get = Get::builder().table_name(&self.table).set_key(Some(address)).build()?;
            request = request.transact_items(TransactGetItem::builder().get(get).build());
        }
        let mut backoff = Backoff::default();
        let replies = loop {
            match request.clone().send().await {
                Ok(reply) => break reply.responses.unwrap_or_default(),
                Err(error) => match error.as_service_error() {
                    Some(TransactionCanceledException(it)) if may_pass(it) => {
                        backoff.wait().await?
                    }
                    _ => return Err(error.into()),
                },
            }
        };
        let items: Vec<_> = replies.into_iter().filter_map(|reply| reply.item).collect();
        if items.len() != placed.len() {
            return Err(StoreError::Unreadable("a key has gone from the table".to_owned()));
        }
        items.into_iter().map(item::decode).collect()
    }
}
