//! Reads items by primary key.

use std::collections::BTreeMap;

use aws_sdk_dynamodb::operation::transact_get_items::TransactGetItemsError::TransactionCanceledException;
use aws_sdk_dynamodb::types::{Get, KeysAndAttributes, TransactGetItem};

use super::backoff::{Backoff, retry_throttled};
use super::error::StoreError;
use super::item::{Item, ItemKey};
use super::send::is_conflict;
use super::table::Table;

const MAX_BATCH: usize = 100;

impl Table {
    /// A strongly consistent batch read, which omits missing items. Up to 100 take one round trip.
    pub async fn get_all(
        &self,
        item_keys: impl IntoIterator<Item = ItemKey>,
    ) -> Result<BTreeMap<ItemKey, Item>, StoreError> {
        let mut pending: Vec<Item> = item_keys.into_iter().map(ItemKey::into_attributes).collect();
        let mut found = BTreeMap::new();
        let mut backoff = Backoff::default();
        while !pending.is_empty() {
            let keys = pending.split_off(pending.len().saturating_sub(MAX_BATCH));
            let batch = KeysAndAttributes::builder().set_keys(Some(keys)).consistent_read(true);
            let request = self.client.batch_get_item().request_items(&self.name, batch.build()?);
            let reply = request.send().await?;
            // Only one table was requested, but the response may key it by name or by ARN.
            let items = reply.responses.into_iter().flatten().flat_map(|(_, items)| items);
            found.extend(items.filter_map(|item| Some((ItemKey::of(&item)?, item))));
            for (_, unprocessed) in reply.unprocessed_keys.into_iter().flatten() {
                pending.extend(unprocessed.keys);
                backoff.wait().await?;
            }
        }
        Ok(found)
    }

    /// A serialisable read, in order, which omits missing items. A plain read can return an item's
    /// old value while a transaction is already visible elsewhere; this one retries until such a
    /// transaction has finished.
    pub async fn transact_get(&self, item_keys: Vec<ItemKey>) -> Result<Vec<Item>, StoreError> {
        let mut request = self.client.transact_get_items();
        for item_key in item_keys {
            let get =
                Get::builder().table_name(&self.name).set_key(Some(item_key.into_attributes()));
            request = request.transact_items(TransactGetItem::builder().get(get.build()?).build());
        }
        // The inner result is for errors that the SDK has already retried.
        let attempt = || async {
            Ok(match request.clone().send().await {
                Ok(response) => Ok(Some(response.responses.unwrap_or_default())),
                Err(error) => match error.as_service_error() {
                    Some(TransactionCanceledException(cause)) if is_conflict(cause)? => Ok(None),
                    _ => Err(StoreError::from(error)),
                },
            })
        };
        let mut backoff = Backoff::default();
        loop {
            match retry_throttled(attempt).await?? {
                Some(found) => {
                    return Ok(found.into_iter().filter_map(|found| found.item).collect());
                }
                None => backoff.wait().await?,
            }
        }
    }
}
