//! Sends single writes and transactions, with retries for the cases that the SDK does not retry.

use aws_sdk_dynamodb::config::Builder;
use aws_sdk_dynamodb::config::retry::RetryConfig;
use aws_sdk_dynamodb::operation::put_item::PutItemError;
use aws_sdk_dynamodb::operation::transact_write_items::TransactWriteItemsError;
use aws_sdk_dynamodb::operation::update_item::UpdateItemError;
use aws_sdk_dynamodb::types::ReturnValuesOnConditionCheckFailure::AllOld;
use aws_sdk_dynamodb::types::{self, TransactWriteItem};

use super::backoff::{Backoff, retry_throttled};
use super::error::StoreError;
use super::item::{Item, ItemKey};
use super::outcome::CommitOutcome;
use super::table::Table;
use super::write::{ConditionCheck, Mutation, Write, WriteOutcome};

impl Table {
    /// At-least-once: the SDK retries after a lost response, so the write must be idempotent or
    /// tolerate being applied twice.
    pub async fn write(&self, write: &Write) -> Result<WriteOutcome, StoreError> {
        self.write_with(write, None).await
    }

    /// Retries only when DynamoDB has confirmed that the write was not applied.
    pub async fn write_at_most_once(&self, write: &Write) -> Result<WriteOutcome, StoreError> {
        retry_throttled(|| self.write_with(write, Some(RetryConfig::disabled()))).await
    }

    async fn write_with(
        &self,
        write: &Write,
        retries: Option<RetryConfig>,
    ) -> Result<WriteOutcome, StoreError> {
        let mut backoff = Backoff::default();
        loop {
            let outcome = match &write.mutation {
                Mutation::Put(item) => self.send_put(write, item).await?,
                Mutation::Update(item_key, update) => {
                    self.send_update(write, item_key, update, retries.clone()).await?
                }
            };
            match outcome {
                Some(outcome) => return Ok(outcome),
                None => backoff.wait().await?,
            }
        }
    }

    /// `None` after a conflict with a transaction.
    async fn send_put(
        &self,
        write: &Write,
        item: &Item,
    ) -> Result<Option<WriteOutcome>, StoreError> {
        let request = self
            .client
            .put_item()
            .table_name(&self.name)
            .set_item(Some(item.clone()))
            .condition_expression(&write.condition)
            .set_expression_attribute_names(write.names.clone())
            .set_expression_attribute_values(write.values.clone())
            .return_values_on_condition_check_failure(AllOld);
        let Err(error) = request.send().await else { return Ok(Some(WriteOutcome::Written(None))) };
        match error.as_service_error() {
            Some(PutItemError::ConditionalCheckFailedException(failure)) => {
                Ok(Some(WriteOutcome::ConditionFailed(failure.item.clone())))
            }
            Some(PutItemError::TransactionConflictException(_)) => Ok(None),
            _ => Err(error.into()),
        }
    }

    /// `None` after a conflict with a transaction.
    async fn send_update(
        &self,
        write: &Write,
        item_key: &ItemKey,
        update: &str,
        retries: Option<RetryConfig>,
    ) -> Result<Option<WriteOutcome>, StoreError> {
        let mut request = self
            .client
            .update_item()
            .table_name(&self.name)
            .set_key(Some(item_key.clone().into_attributes()))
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
            Ok(reply) => return Ok(Some(WriteOutcome::Written(reply.attributes))),
            Err(error) => error,
        };
        match error.as_service_error() {
            Some(UpdateItemError::ConditionalCheckFailedException(failure)) => {
                Ok(Some(WriteOutcome::ConditionFailed(failure.item.clone())))
            }
            Some(UpdateItemError::TransactionConflictException(_)) => Ok(None),
            _ => Err(error.into()),
        }
    }

    /// After a `Conflict` the caller reads again, to learn whether a condition failed, another
    /// transaction interfered, or an earlier attempt of its own committed.
    pub async fn transact(&self, writes: Vec<Write>) -> Result<CommitOutcome, StoreError> {
        self.transact_if(writes, Vec::new()).await
    }

    pub async fn transact_if(
        &self,
        writes: Vec<Write>,
        checks: Vec<ConditionCheck>,
    ) -> Result<CommitOutcome, StoreError> {
        let mut transact_items = Vec::new();
        for write in writes {
            transact_items.push(write.into_transact_item(&self.name)?);
        }
        for ConditionCheck { item_key, condition } in checks {
            let check = types::ConditionCheck::builder()
                .table_name(&self.name)
                .set_key(Some(item_key.into_attributes()))
                .condition_expression(condition);
            transact_items
                .push(TransactWriteItem::builder().condition_check(check.build()?).build());
        }
        let request = self.client.transact_write_items().set_transact_items(Some(transact_items));
        // The inner result is for errors that the SDK has already retried.
        let attempt = || async {
            let Err(error) = request.clone().send().await else {
                return Ok(Ok(CommitOutcome::Committed));
            };
            Ok(match error.as_service_error() {
                Some(TransactWriteItemsError::TransactionCanceledException(cancelled))
                    if is_conflict(cancelled)? =>
                {
                    Ok(CommitOutcome::Conflict)
                }
                Some(TransactWriteItemsError::TransactionInProgressException(_)) => {
                    Ok(CommitOutcome::Conflict)
                }
                _ => Err(error.into()),
            })
        };
        retry_throttled(attempt).await?
    }
}

/// Whether only failed conditions and other transactions cancelled it. DynamoDB reports a throttled
/// transaction as cancelled too, which the SDK does not recognise, so that is returned as an error.
pub fn is_conflict(
    cancelled: &types::error::TransactionCanceledException,
) -> Result<bool, StoreError> {
    const THROTTLING: [&str; 2] = ["ThrottlingError", "ProvisionedThroughputExceeded"];
    const CONFLICT: [&str; 3] = ["None", "ConditionalCheckFailed", "TransactionConflict"];
    let mut codes = cancelled.cancellation_reasons().iter().filter_map(|reason| reason.code());
    match codes.clone().find(|code| THROTTLING.contains(code)) {
        Some(code) => Err(StoreError::Throttled(code.to_owned())),
        None => Ok(codes.all(|code| CONFLICT.contains(&code))),
    }
}
