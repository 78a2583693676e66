//! Reads items by their addresses.

use std::collections::BTreeMap;

use aws_sdk_dynamodb::operation::transact_get_items::TransactGetItemsError::TransactionCanceledException;
use aws_sdk_dynamodb::types::{Get, KeysAndAttributes, TransactGetItem};

use super::backoff::Backoff;
use super::error::StoreError;
use super::item::{Address, Item};
use super::send::may_pass;
use super::table::Table;

const MAX_BATCH: usize = 100;

impl Table {
    /// Those of the items that exist, read consistently. Up to 100 take one round trip.
    pub async fn get_all(
        &self,
        addresses: impl IntoIterator<Item = Address>,
    ) -> Result<BTreeMap<Address, Item>, StoreError> {
        let mut wanted: Vec<Item> = addresses.into_iter().map(Address::into_key).collect();
        let mut found = BTreeMap::new();
        let mut backoff = Backoff::default();
        while !wanted.is_empty() {
            let keys = wanted.split_off(wanted.len().saturating_sub(MAX_BATCH));
            let batch = KeysAndAttributes::builder().set_keys(Some(keys)).consistent_read(true);
            let request = self.client.batch_get_item().request_items(&self.name, batch.build()?);
            let reply = request.send().await?;
            // One table was asked for, and the reply may name it by its name or by its ARN.
            let items = reply.responses.into_iter().flatten().flat_map(|(_, items)| items);
            found.extend(items.filter_map(|item| Some((Address::of(&item)?, item))));
            for (_, unprocessed) in reply.unprocessed_keys.into_iter().flatten() {
                wanted.extend(unprocessed.keys);
                backoff.wait().await?;
            }
        }
        Ok(found)
    }

    /// Those of the items that exist, in order. A plain read can still show an item as it was before
    /// a transaction that has taken effect elsewhere. This one waits for such a transaction to end.
    pub async fn get_between_transactions(
        &self,
        addresses: Vec<Address>,
    ) -> Result<Vec<Item>, StoreError> {
        let mut request = self.client.transact_get_items();
        for address in addresses {
            let get = Get::builder().table_name(&self.name).set_key(Some(address.into_key()));
            request = request.transact_items(TransactGetItem::builder().get(get.build()?).build());
        }
        let mut backoff = Backoff::default();
        loop {
            match request.clone().send().await {
                Ok(reply) => {
                    let found = reply.responses.into_iter().flatten();
                    return Ok(found.filter_map(|found| found.item).collect());
                }
                Err(error) => match error.as_service_error() {
                    Some(TransactionCanceledException(cause)) if may_pass(cause) => {
                        backoff.wait().await?
                    }
                    _ => return Err(error.into()),
                },
            }
        }
    }
}
