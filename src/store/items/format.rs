//! Item format versions, which keep a release from misreading a newer one's data.
//!
//! Two releases serve side by side during a deploy. The older one would ignore a restriction that
//! it does not know, and admit a call that it should reject. So an item has a newer format only
//! while it contains such a restriction: the older release fails closed on that item, and serves
//! all others.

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
    /// A paused key or group, or a group that removed a limited slug. Read by 0.2 and later.
    V2 = 2,
    /// A group with a monthly limit, or a key with its own restrictions. Read by 0.3 and later.
    V3 = 3,
    /// A group with prices, budgets or a plan, or a key with budgets. Read by 0.4 and later.
    V4 = 4,
}

const LATEST_FORMAT: i128 = Format::V4 as i128;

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
    // Conditions use `attribute_exists`, which is true for a stored null.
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

/// Replaces the condition of an upsert, so that it cannot overwrite an item in a newer format.
pub fn unless_newer_format(write: Write) -> Write {
    let condition = "attribute_not_exists(pk) OR #format = :plain".to_owned();
    Write { condition, ..write }.name("#format", "format").value(":plain", Format::V1.value())
}
