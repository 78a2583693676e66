//! Conditional writes. Every write has a condition, since an unconditional update would create a
//! missing item.
//!
//! Expressions never contain user input: every value is passed through a placeholder.

use std::collections::HashMap;

use aws_sdk_dynamodb::types::{self, AttributeValue, ReturnValue, TransactWriteItem};

use super::error::StoreError;
use super::item::{Item, ItemKey, text_of};

pub enum Mutation {
    Put(Item),
    Update(ItemKey, String),
}

pub struct Write {
    pub mutation: Mutation,
    pub condition: String,
    pub names: Option<HashMap<String, String>>,
    pub values: Option<Item>,
    pub returns: Option<ReturnValue>,
}

/// A condition on an item that a transaction does not write.
pub struct ConditionCheck {
    pub item_key: ItemKey,
    pub condition: &'static str,
}

pub enum WriteOutcome {
    /// With the new item, if the write requested it.
    Written(Option<Item>),
    /// With the current item, if there is one.
    ConditionFailed(Option<Item>),
}

impl WriteOutcome {
    /// Whether the write took effect. If its response is lost, the SDK retries it, and the retry
    /// fails its condition against the first attempt's item. So a write stores a random `id` in
    /// `attribute`, and finding that id counts as success.
    pub fn is_applied(&self, attribute: &str, id: &str) -> bool {
        match self {
            Self::Written(_) => true,
            Self::ConditionFailed(found) => {
                found.as_ref().and_then(|item| text_of(item, attribute)) == Some(id)
            }
        }
    }
}

impl Write {
    fn new(mutation: Mutation, condition: &str) -> Self {
        Self { mutation, condition: condition.to_owned(), names: None, values: None, returns: None }
    }

    pub fn put(item: Item, condition: &str) -> Self {
        Self::new(Mutation::Put(item), condition)
    }

    pub fn create(item: Item) -> Self {
        Self::put(item, "attribute_not_exists(pk)")
    }

    pub fn update(item_key: ItemKey, update: &str, condition: &str) -> Self {
        Self::new(Mutation::Update(item_key, update.to_owned()), condition)
    }

    pub fn name(mut self, placeholder: &str, name: &str) -> Self {
        self.names.get_or_insert_default().insert(placeholder.to_owned(), name.to_owned());
        self
    }

    pub fn value(mut self, placeholder: &str, value: AttributeValue) -> Self {
        self.values.get_or_insert_default().insert(placeholder.to_owned(), value);
        self
    }

    pub fn returning_new_item(self) -> Self {
        Self { returns: Some(ReturnValue::AllNew), ..self }
    }

    pub fn into_transact_item(self, table: &str) -> Result<TransactWriteItem, StoreError> {
        let transact_item = TransactWriteItem::builder();
        let transact_item = match self.mutation {
            Mutation::Put(item) => transact_item.put(
                types::Put::builder()
                    .table_name(table)
                    .set_item(Some(item))
                    .condition_expression(self.condition)
                    .set_expression_attribute_names(self.names)
                    .set_expression_attribute_values(self.values)
                    .build()?,
            ),
            Mutation::Update(item_key, update) => transact_item.update(
                types::Update::builder()
                    .table_name(table)
                    .set_key(Some(item_key.into_attributes()))
                    .update_expression(update)
                    .condition_expression(self.condition)
                    .set_expression_attribute_names(self.names)
                    .set_expression_attribute_values(self.values)
                    .build()?,
            ),
        };
        Ok(transact_item.build())
    }
}
