//! How far a reader has come.
//!
//! A cursor would not do: it belongs to one listing, whose end is fixed, and names only the edge of
//! a page. Events are listed by time and then by idempotency key, so those two name any place.

use serde::{Deserialize, Serialize};

use crate::domain::time::Timestamp;
use crate::wire::ledger::UsageEvent;

/// A later position compares as greater.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    /// Every event before this time has been handed on.
    pub since: Timestamp,
    /// So have those at that very millisecond, up to the one with this idempotency key.
    pub after: Option<String>,
}

impl Position {
    pub fn at(since: Timestamp) -> Self {
        Self { since, after: None }
    }

    pub fn after(event: &UsageEvent) -> Self {
        Self { since: event.timestamp, after: Some(event.idempotency_key.clone()) }
    }
}
