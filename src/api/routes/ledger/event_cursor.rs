//! The cursor of an event listing.
//!
//! Baseten's clients send only the cursor for later pages, so it carries the whole query. Base64
//! makes that a third longer, so a filter that fit in the first request might not fit in the next.
//! Such a cursor holds hashes of the filter's values.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde::{Deserialize, Serialize};
use serde_json::json;
use sha2::{Digest, Sha256};

use crate::api::pagination::cursor_length;
use crate::domain::ledger::LedgerEvent;
use crate::wire::ledger::EventQuery;

/// API Gateway allows 10,240 bytes for the request line and headers together.
const MAX_UNHASHED_LENGTH: usize = 8000;
/// 72 bits. A hash then takes 20 bytes of a cursor, which is less than its value and the parameter's
/// name took of the first request.
const HASH_LENGTH: usize = 12;

pub struct EventCursor {
    pub query: EventQuery,
    /// The last event read, or `None` before the first.
    pub position: Option<String>,
    /// Whether the values of the query's filters have been through [`hash_if_long`].
    is_hashed: bool,
}

/// 0.3 reads only two elements. It rejects a hashed cursor, and so cannot take a hash for a value.
#[derive(Serialize, Deserialize)]
struct Encoded<Query>(
    Query,
    Option<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")] bool,
);

impl EventCursor {
    pub fn start(query: EventQuery) -> Self {
        Self { query, position: None, is_hashed: false }
    }

    pub fn from_json(json: &str) -> Option<Self> {
        let Encoded(query, position, is_hashed) = serde_json::from_str(json).ok()?;
        Some(Self { query, position, is_hashed })
    }

    pub fn into_json(self) -> String {
        let Self { mut query, position, is_hashed } = self;
        let json = json!(Encoded(&query, position.clone(), is_hashed)).to_string();
        if is_hashed || cursor_length(&json) <= MAX_UNHASHED_LENGTH {
            return json;
        }
        for value in query.api_keys.iter_mut().chain(&mut query.external_entity_ids) {
            *value = hash_if_long(value);
        }
        json!(Encoded(&query, position, true)).to_string()
    }

    pub fn matches(&self, event: &LedgerEvent) -> bool {
        self.allows(&self.query.api_keys, event.prefix.as_str())
            && self.allows(&self.query.external_entity_ids, &event.external_entity_id)
    }

    fn allows(&self, filter: &[String], value: &str) -> bool {
        let contains = |value: &str| filter.iter().any(|entry| entry == value);
        filter.is_empty()
            || if self.is_hashed { contains(&hash_if_long(value)) } else { contains(value) }
    }
}

/// A value that is kept is shorter than a hash, so the two cannot be confused.
fn hash_if_long(value: &str) -> String {
    let length_in_json = json!(value).to_string().len() - r#""""#.len();
    if length_in_json < HASH_LENGTH {
        return value.to_owned();
    }
    let mut hash = BASE64_URL_SAFE_NO_PAD.encode(Sha256::digest(value));
    hash.truncate(HASH_LENGTH);
    hash
}
