//! Every item says which format it is in, so that a release never misreads a later one's.
//!
//! Two releases serve side by side during a deploy. The older one would overlook a restriction that
//! it does not know, and admit a call that it should refuse. So an item has a later format only
//! while it holds such a restriction: the older release refuses that item, and serves all others.

use aws_sdk_dynamodb::types::AttributeValue;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::item::{Item, ItemKey, number, number_of};
use crate::store::dynamo::write::Write;

#[derive(Clone, Copy)]
pub enum Format {
    /// Every release reads it.
    V1 = 1,
    /// It is paused, or is a group that has dropped a slug with limits. 0.1 refuses it.
    V2 = 2,
    /// It is a group with a monthly limit, or a key with restrictions of its own.
    /// 0.1 and 0.2 refuse it.
    V3 = 3,
}

const LATEST_FORMAT: i128 = Format::V3 as i128;

impl Format {
    pub fn value(self) -> AttributeValue {
        number(self as u8)
    }
}

pub fn encode(
    item_key: ItemKey,
    format: Format,
    value: &impl Serialize,
) -> Result<Item, StoreError> {
    let mut item: Item = serde_dynamo::to_item(value)?;
    // Conditions ask whether an attribute exists, and a stored null does.
    item.retain(|_, value| !value.is_null());
    item.extend(item_key.into_attributes());
    item.insert("format".to_owned(), format.value());
    Ok(item)
}

pub fn check(item: &Item) -> Result<(), StoreError> {
    match number_of(item, "format") {
        Some(1..=LATEST_FORMAT) => Ok(()),
        _ => Err(StoreError::Corrupt(format!(
            "its format is not one of 1 to {LATEST_FORMAT}, which this release reads"
        ))),
    }
}

pub fn decode<T: DeserializeOwned>(item: Item) -> Result<T, StoreError> {
    check(&item)?;
    Ok(serde_dynamo::from_item(item)?)
}

/// Gives its only condition to a write that does not depend on what is there. It must still not
/// change what a later release has put there.
pub fn unless_newer_format(write: Write) -> Write {
    let condition = "attribute_not_exists(pk) OR #format = :plain".to_owned();
    Write { condition, ..write }.name("#format", "format").value(":plain", Format::V1.value())
}
