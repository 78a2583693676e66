//! Conditional writes. There is no other kind: an unconditional update would create a missing item.
//!
//! Expressions are the program's own text. Every value travels as a placeholder.

use std::collections::HashMap;

use aws_sdk_dynamodb::types::{self, AttributeValue, ReturnValue, TransactWriteItem};

use super::error::StoreError;
use super::item::{Address, Item, text_of};

pub enum Change {
    Put(Item),
    Update(Address, String),
}

pub struct Write {
    pub change: Change,
    pub condition: String,
    pub names: Option<HashMap<String, String>>,
    pub values: Option<Item>,
    pub returns: Option<ReturnValue>,
}

/// A condition on an item that a transaction does not write.
pub struct Check {
    pub address: Address,
    pub condition: &'static str,
}

pub enum Outcome {
    /// With the item as it now is, if the write asked for it.
    Written(Option<Item>),
    /// The condition failed against this item, or against no item.
    Refused(Option<Item>),
}

impl Outcome {
    /// A write can land although its reply is lost. The SDK then sends it again, and the retry fails
    /// its condition against what the first attempt wrote. So a write stores a random `id` in
    /// `attribute`, and a refusal by an item that holds that id counts as success.
    pub fn landed(&self, attribute: &str, id: &str) -> bool {
        match self {
            Self::Written(_) => true,
            Self::Refused(found) => {
                found.as_ref().and_then(|item| text_of(item, attribute)) == Some(id)
            }
        }
    }
}

impl Write {
    fn new(change: Change, condition: &str) -> Self {
        Self { change, condition: condition.to_owned(), names: None, values: None, returns: None }
    }

    pub fn put(item: Item, condition: &str) -> Self {
        Self::new(Change::Put(item), condition)
    }

    pub fn create(item: Item) -> Self {
        Self::put(item, "attribute_not_exists(pk)")
    }

    pub fn update(address: Address, update: &str, condition: &str) -> Self {
        Self::new(Change::Update(address, update.to_owned()), condition)
    }

    pub fn name(mut self, placeholder: &str, name: &str) -> Self {
        self.names.get_or_insert_default().insert(placeholder.to_owned(), name.to_owned());
        self
    }

    pub fn value(mut self, placeholder: &str, value: AttributeValue) -> Self {
        self.values.get_or_insert_default().insert(placeholder.to_owned(), value);
        self
    }

    pub fn returning_the_item(self) -> Self {
        Self { returns: Some(ReturnValue::AllNew), ..self }
    }

    pub fn into_step(self, table: &str) -> Result<TransactWriteItem, StoreError> {
        let step = TransactWriteItem::builder();
        let step = match self.change {
            Change::Put(item) => step.put(
                types::Put::builder()
                    .table_name(table)
                    .set_item(Some(item))
                    .condition_expression(self.condition)
                    .set_expression_attribute_names(self.names)
                    .set_expression_attribute_values(self.values)
                    .build()?,
            ),
            Change::Update(address, update) => step.update(
                types::Update::builder()
                    .table_name(table)
                    .set_key(Some(address.into_key()))
                    .update_expression(update)
                    .condition_expression(self.condition)
                    .set_expression_attribute_names(self.names)
                    .set_expression_attribute_values(self.values)
                    .build()?,
            ),
        };
        Ok(step.build())
    }
}
