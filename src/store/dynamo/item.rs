//! Untyped items and their primary keys.

use std::collections::HashMap;

use aws_sdk_dynamodb::types::AttributeValue;

pub type Item = HashMap<String, AttributeValue>;

/// A sparse global secondary index on `list` and `pk`. It is eventually consistent, so it serves
/// only listings.
pub const LIST_INDEX: &str = "lists";

pub fn text(value: impl ToString) -> AttributeValue {
    AttributeValue::S(value.to_string())
}

pub fn number(value: impl ToString) -> AttributeValue {
    AttributeValue::N(value.to_string())
}

pub fn text_of<'a>(item: &'a Item, name: &str) -> Option<&'a str> {
    item.get(name)?.as_s().ok().map(String::as_str)
}

pub fn number_of(item: &Item, name: &str) -> Option<i128> {
    item.get(name)?.as_n().ok()?.parse().ok()
}

/// The approximate size in bytes, as DynamoDB bills it.
pub fn size(item: &Item) -> usize {
    fn of(value: &AttributeValue) -> usize {
        match value {
            AttributeValue::S(text) => text.len(),
            AttributeValue::L(values) => values.iter().map(of).sum(),
            _ => 4,
        }
    }
    item.iter().map(|(name, value)| name.len() + of(value)).sum()
}

/// An item's partition key and sort key.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ItemKey {
    pub pk: String,
    pub sk: String,
}

impl ItemKey {
    pub fn of(item: &Item) -> Option<Self> {
        Some(Self { pk: text_of(item, "pk")?.to_owned(), sk: text_of(item, "sk")?.to_owned() })
    }

    pub fn into_attributes(self) -> Item {
        let attributes = [("pk", self.pk), ("sk", self.sk)];
        attributes.map(|(name, value)| (name.to_owned(), AttributeValue::S(value))).into()
    }
}
