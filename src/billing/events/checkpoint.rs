//! The consumer's checkpoint in the event feed.
//!
//! A pagination cursor cannot serve as one: it belongs to a single listing with a fixed end, and
//! marks only a page boundary. Events are ordered by time and then by idempotency key, so that pair
//! identifies any point in the feed.

use serde::{Deserialize, Serialize};

use crate::domain::time::Timestamp;
use crate::wire::ledger::UsageEvent;

/// A point in the feed. A later checkpoint compares as greater.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Checkpoint {
    /// Every event before this time has been delivered.
    pub since: Timestamp,
    /// Events at exactly `since` have also been delivered, up to and including the one with this
    /// idempotency key.
    pub after: Option<String>,
}

impl Checkpoint {
    pub fn at(since: Timestamp) -> Self {
        Self { since, after: None }
    }

    pub fn after(event: &UsageEvent) -> Self {
        Self { since: event.timestamp, after: Some(event.idempotency_key.clone()) }
    }
}
