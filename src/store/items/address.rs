//! Where each thing lives in the table, and how it is written. `docs/storage.md` shows the layout.
//!
//! Users' text only ever ends a key, after ids that cannot hold `#`. Long text is hashed, because
//! a key attribute holds 1,024 bytes.

use std::collections::HashMap;

use aws_sdk_dynamodb::types::AttributeValue;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::domain::id::{GroupId, Id};
use crate::domain::key::Prefix;
use crate::domain::secret::sha256_hex;
use crate::store::dynamo::error::StoreError;

pub type Item = HashMap<String, AttributeValue>;

pub const FORMAT: u32 = 1;
/// Held only by an item with a restriction that a reader of format 1 would overlook, and only while
/// the restriction lasts. That reader refuses such an item, and goes on serving all others.
const RESTRICTED_FORMAT: u32 = 2;

pub fn format(is_restricted: bool) -> AttributeValue {
    number(if is_restricted { RESTRICTED_FORMAT } else { FORMAT })
}

/// A sparse index from the `list` attribute to `pk`. It lags, so it serves lists only.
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

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Address {
    pub pk: String,
    pub sk: String,
}

impl Address {
    /// Most items have a partition key to themselves, which spreads their traffic.
    fn alone(pk: String) -> Self {
        Self { pk, sk: "-".to_owned() }
    }

    pub fn health() -> Self {
        Self::alone("health".to_owned())
    }

    pub fn workspace(workspace: &Id) -> Self {
        Self::alone(format!("workspace#{workspace}"))
    }

    pub fn credential(workspace: &Id, id: &Id) -> Self {
        Self::alone(format!("credential#{workspace}#{id}"))
    }

    pub fn key(workspace: &Id, prefix: &Prefix) -> Self {
        Self::alone(format!("key#{workspace}#{}", prefix.as_str()))
    }

    /// A workspace's groups share a partition key, so that a consistent query can walk them.
    pub fn groups(workspace: &Id) -> String {
        format!("groups#{workspace}")
    }

    pub fn group(workspace: &Id, id: &GroupId) -> Self {
        Self { pk: Self::groups(workspace), sk: id.to_string() }
    }

    pub fn tree(member: &GroupId) -> Self {
        Self::alone(format!("tree#{}", member.root()))
    }

    pub fn claim(workspace: &Id, external_id: &str) -> Self {
        Self::alone(format!("external#{workspace}#{}", sha256_hex(external_id)))
    }

    pub fn counter(workspace: &Id, group: &GroupId, slug: &str) -> Self {
        Self::alone(format!("counter#{workspace}#{group}#{}", sha256_hex(slug)))
    }

    pub fn report(workspace: &Id, prefix: &Prefix, slug: &str, request_id: &str) -> Self {
        let (slug, request_id) = (sha256_hex(slug), sha256_hex(request_id));
        Self::alone(format!("report#{workspace}#{slug}#{request_id}#{}", prefix.as_str()))
    }

    pub fn settlement(workspace: &Id, reservation: &Id) -> Self {
        Self::alone(format!("settlement#{workspace}#{reservation}"))
    }

    /// Where format 1's release kept a report. It is only read.
    pub fn former_report(workspace: &Id, request_id: &str) -> Self {
        Self::alone(format!("report#{workspace}#{}", sha256_hex(request_id)))
    }

    pub fn of(item: &Item) -> Option<Self> {
        Some(Self { pk: text_of(item, "pk")?.to_owned(), sk: text_of(item, "sk")?.to_owned() })
    }

    pub fn into_key(self) -> Item {
        let attributes = [("pk", self.pk), ("sk", self.sk)];
        attributes.map(|(name, value)| (name.to_owned(), AttributeValue::S(value))).into()
    }
}

pub fn encode(address: Address, value: &impl Serialize) -> Result<Item, StoreError> {
    let mut item: Item = serde_dynamo::to_item(value)?;
    // Conditions ask whether an attribute exists, and a stored null does.
    item.retain(|_, value| !value.is_null());
    item.extend(address.into_key());
    item.insert("format".to_owned(), number(FORMAT));
    Ok(item)
}

/// A later format may hold a restriction that this release would overlook, so it is refused.
pub fn check_format(item: &Item) -> Result<(), StoreError> {
    match item.get("format") {
        Some(found) if *found == format(false) || *found == format(true) => Ok(()),
        _ => Err(StoreError::Unreadable(format!(
            "its format is not {FORMAT} or {RESTRICTED_FORMAT}, which this release reads"
        ))),
    }
}

pub fn decode<T: DeserializeOwned>(item: Item) -> Result<T, StoreError> {
    check_format(&item)?;
    Ok(serde_dynamo::from_item(item)?)
}
