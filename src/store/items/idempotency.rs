//! The idempotency record of a usage report.
//!
//! There is one for each `request_id` of a key and model, and one for each settled reservation.

use serde::{Deserialize, Serialize};

use super::format::{self, Format};
use crate::domain::id::Id;
use crate::domain::limits::Adjustment;
use crate::domain::time::Timestamp;
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::item::{Item, ItemKey};

const RETENTION_SECONDS: i64 = 2 * 24 * 60 * 60;

#[derive(Serialize, Deserialize)]
pub struct IdempotencyRecord {
    /// Identifies the request that wrote it last.
    pub write_id: Id,
    /// False only for the lease that 0.3 takes before it charges a report's tokens.
    pub counted: bool,
    /// The counter adjustments that failed, as JSON text.
    pending: Option<String>,
    /// The record expires at this millisecond, whether or not TTL has deleted it.
    holds_until: i64,
    ttl: i64,
}

fn corrupt_adjustments(error: serde_json::Error) -> StoreError {
    StoreError::Corrupt(format!("a report's pending adjustments: {error}"))
}

impl IdempotencyRecord {
    pub fn new(
        write_id: &Id,
        pending: &[Adjustment],
        now: Timestamp,
        lifetime_seconds: i64,
    ) -> Result<Self, StoreError> {
        let pending = (!pending.is_empty()).then(|| serde_json::to_string(pending));
        Ok(Self {
            write_id: write_id.clone(),
            counted: true,
            pending: pending.transpose().map_err(corrupt_adjustments)?,
            holds_until: now.plus_seconds(lifetime_seconds).millis(),
            ttl: now.seconds() + RETENTION_SECONDS,
        })
    }

    pub fn pending(&self) -> Result<Vec<Adjustment>, StoreError> {
        serde_json::from_str(self.pending.as_deref().unwrap_or("[]")).map_err(corrupt_adjustments)
    }

    pub fn is_valid_at(&self, now: Timestamp) -> bool {
        self.holds_until > now.millis()
    }

    pub fn encode(&self, item_key: ItemKey) -> Result<Item, StoreError> {
        format::encode(item_key, Format::V1, self)
    }
}
