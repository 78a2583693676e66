//! The idempotency record of a usage report.
//!
//! There is one for each `request_id` of a key and model, and one for each settled reservation.

use serde::{Deserialize, Serialize};

use super::format::{self, Format};
use crate::domain::id::Id;
use crate::domain::time::Timestamp;
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::item::{Item, ItemKey};

const DAY_SECONDS: i64 = 24 * 60 * 60;

#[derive(Serialize, Deserialize)]
pub struct IdempotencyRecord {
    /// Identifies the request that wrote it.
    pub write_id: Id,
    /// False while that request is in progress, or after it has failed.
    pub counted: bool,
    /// The record expires at this millisecond, whether or not TTL has deleted it.
    holds_until: i64,
    ttl: i64,
}

impl IdempotencyRecord {
    pub fn new(write_id: &Id, counted: bool, now: Timestamp, lifetime_seconds: i64) -> Self {
        Self {
            write_id: write_id.clone(),
            counted,
            holds_until: now.plus_seconds(lifetime_seconds).millis(),
            ttl: now.seconds() + 2 * DAY_SECONDS,
        }
    }

    pub fn is_valid_at(&self, now: Timestamp) -> bool {
        self.holds_until > now.millis()
    }

    pub fn encode(&self, item_key: ItemKey) -> Result<Item, StoreError> {
        format::encode(item_key, Format::V1, self)
    }
}
