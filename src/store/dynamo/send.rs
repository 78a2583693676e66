//! Sends writes, alone or in a transaction, and tries again where the SDK does not.

use aws_sdk_dynamodb::config::Builder;
use aws_sdk_dynamodb::config::retry::RetryConfig;
use aws_sdk_dynamodb::operation::put_item::PutItemError;
use aws_sdk_dynamodb::operation::transact_write_items::TransactWriteItemsError;
use aws_sdk_dynamodb::operation::update_item::UpdateItemError;
use aws_sdk_dynamodb::types::ReturnValuesOnConditionCheckFailure::AllOld;
use aws_sdk_dynamodb::types::{self, TransactWriteItem};
use secrecy::ExposeSecret;

use crate::domain::id::Id;
use crate::domain::secret;
use crate::domain::timestamp::Timestamp;
use crate::store::dynamo::backoff::Backoff;
use crate::store::dynamo::client::Store;
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::outcome::{Commit, Creation, Ending};
use crate::store::dynamo::write::{Change, Check, Outcome, Write};
use crate::store::items::address::{self as item, Address, Item, number, text};

impl Store {
    /// Sends `write`, again if the reply is lost: it may land twice unless it guards itself.
    pub(in crate::store) async fn write(&self, write: &Write) -> Result<Outcome, StoreError> {
        self.write_with(write, None).await
    }

    /// Sends `write` again only when DynamoDB has said that it did not land.
    pub(in crate::store) async fn write_at_most_once(
        &self,
        write: &Write,
    ) -> Result<Outcome, StoreError> {
        let mut backoff = Backoff::default();
        loop {
            match self.write_with(write, Some(RetryConfig::disabled())).await {
                Err(StoreError::Throttled(_)) => backoff.wait().await?,
                outcome => return outcome,
            }
        }
    }

    async fn write_with(
        &self,
        write: &Write,
        retries: Option<RetryConfig>,
    ) -> Result<Outcome, StoreError> {
        let mut backoff = Backoff::default();
        loop {
            let outcome = match &write.change {
                Change::Put(item) => self.send_put(write, item).await?,
                Change::Update(address, update) => {
                    self.send_update(write, address, update, retries.clone()).await?
                }
            };
            match outcome {
                Some(outcome) => return Ok(outcome),
                None => backoff.wait().await?,
            }
        }
    }

    /// `None` if a transaction held the item.
    async fn send_put(&self, write: &Write, item: &Item) -> Result<Option<Outcome>, StoreError> {
        let request = self
            .client
            .put_item()
            .table_name(&self.table)
            .set_item(Some(item.clone()))
            .condition_expression(&write.condition)
            .set_expression_attribute_names(write.names.clone())
            .set_expression_attribute_values(write.values.clone())
            .return_values_on_condition_check_failure(AllOld);
        let Err(error) = request.send().await else { return Ok(Some(Outcome::Written(None))) };
        match error.as_service_error() {
            Some(PutItemError::ConditionalCheckFailedException(failure)) => {
                Ok(Some(Outcome::Refused(failure.item.clone())))
            }
            Some(PutItemError::TransactionConflictException(_)) => Ok(None),
            _ => Err(error.into()),
        }
    }

    /// `None` if a transaction held the item.
    async fn send_update(
        &self,
        write: &Write,
        address: &Address,
        update: &str,
        retries: Option<RetryConfig>,
    ) -> Result<Option<Outcome>, StoreError> {
        let mut request = self
            .client
            .update_item()
            .table_name(&self.table)
            .set_key(Some(address.clone().into_key()))
            .update_expression(update)
            .condition_expression(&write.condition)
            .set_expression_attribute_names(write.names.clone())
            .set_expression_attribute_values(write.values.clone())
            .return_values_on_condition_check_failure(AllOld)
            .set_return_values(write.returns.clone())
            .customize();
        if let Some(retries) = retries {
            request = request.config_override(Builder::default().retry_config(retries));
        }
        let error = match request.send().await {
            Ok(reply) => return Ok(Some(Outcome::Written(reply.attributes))),
            Err(error) => error,
        };
        match error.as_service_error() {
            Some(UpdateItemError::ConditionalCheckFailedException(failure)) => {
                Ok(Some(Outcome::Refused(failure.item.clone())))
            }
            Some(UpdateItemError::TransactionConflictException(_)) => Ok(None),
            _ => Err(error.into()),
        }
    }

    /// All or nothing. After `Stale` the caller reads again: that settles whether a condition
    /// failed, another transaction got in the way, or an earlier attempt of ours landed.
    pub(in crate::store) async fn transact(
        &self,
        writes: Vec<Write>,
    ) -> Result<Commit, StoreError> {
        self.transact_if(writes, Vec::new()).await
    }

    pub(in crate::store) async fn transact_if(
        &self,
        writes: Vec<Write>,
        checks: Vec<Check>,
    ) -> Result<Commit, StoreError> {
        let mut steps = Vec::new();
        for write in writes {
            steps.push(write.into_step(&self.table)?);
        }
        for Check { address, condition } in checks {
            let check = types::ConditionCheck::builder()
                .table_name(&self.table)
                .set_key(Some(address.into_key()))
                .condition_expression(condition);
            steps.push(TransactWriteItem::builder().condition_check(check.build()?).build());
        }
        let request = self.client.transact_write_items().set_transact_items(Some(steps));
        let Err(error) = request.send().await else { return Ok(Commit::Landed) };
        match error.as_service_error() {
            Some(TransactWriteItemsError::TransactionCanceledException(cancelled))
                if may_pass(cancelled) =>
            {
                Ok(Commit::Stale)
            }
            Some(TransactWriteItemsError::TransactionInProgressException(_)) => Ok(Commit::Stale),
            _ => Err(error.into()),
        }
    }

    /// Sends a write that stores `id` as its `write_id`, and that depends on what was read.
    pub(in crate::store) async fn commit(
        &self,
        write: &Write,
        id: &Id,
    ) -> Result<Commit, StoreError> {
        let landed = self.write(write).await?.landed("write_id", id.as_str());
        Ok(if landed { Commit::Landed } else { Commit::Stale })
    }

    pub(in crate::store) async fn create(&self, mut item: Item) -> Result<Creation, StoreError> {
        // A key's also seals its reservations, so it is as long as a secret.
        let id = secret::generate("");
        let id = id.expose_secret();
        item.insert("create_id".to_owned(), text(id));
        let landed = self.write(&Write::create(item)).await?.landed("create_id", id);
        Ok(if landed { Creation::Created } else { Creation::Taken })
    }

    /// Sets `attribute` to `now` for good, and takes the item out of its list. Every release
    /// honours an end, so no other restriction matters any more.
    pub(in crate::store) async fn end(
        &self,
        address: Address,
        attribute: &str,
        now: Timestamp,
    ) -> Result<Ending, StoreError> {
        let id = Id::random();
        let write = Write::update(
            address,
            "SET #ended = :now, end_id = :id, #format = :format REMOVE #list ADD revision :one",
            "attribute_exists(pk) AND attribute_not_exists(#ended)",
        )
        .name("#ended", attribute)
        .name("#list", "list")
        .name("#format", "format")
        .value(":format", item::format(false))
        .value(":now", text(now))
        .value(":id", text(&id))
        .value(":one", number(1));
        let landed = self.write(&write).await?.landed("end_id", id.as_str());
        Ok(if landed { Ending::Ended } else { Ending::NotLive })
    }
}

/// Whether every step could succeed on another try.
pub fn may_pass(cancelled: &types::error::TransactionCanceledException) -> bool {
    const PASSING: [&str; 5] = [
        "None",
        "ConditionalCheckFailed",
        "TransactionConflict",
        "ThrottlingError",
        "ProvisionedThroughputExceeded",
    ];
    cancelled
        .cancellation_reasons()
        .iter()
        .all(|it| it.code().is_none_or(|code| PASSING.contains(&code)))
}
