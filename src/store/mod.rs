//! DynamoDB, in three layers. Each uses only those after it:
//!
//! - `keys`, `groups`, `limits`, `ledger` and `workspaces` are what routes and commands call.
//! - `items` is how each thing is written down.
//! - `dynamo` is the client, with its reads, writes and retries.
//!
//! Whatever grants access is a consistent read of the table, and is never cached.

mod cache;
mod dynamo;
mod groups;
mod handle;
mod idempotency;
mod items;
mod keys;
mod ledger;
mod limiter;
#[cfg(feature = "cli")]
mod public_keys;
#[cfg(feature = "cli")]
mod workspaces;

pub use dynamo::backoff::Backoff;
pub use dynamo::error::StoreError;
pub use dynamo::outcome::{CommitOutcome, CreateOutcome, TombstoneOutcome};
pub use dynamo::table::{Table, Timeouts};
pub use groups::scan::GroupScan;
pub use handle::Store;
pub use idempotency::{ClaimOutcome, Deduplicator};
pub use items::read_set::ReadSet;
pub use items::snapshot::Snapshot;
pub use ledger::merge::MergeStep;
pub use limiter::Limiter;
#[cfg(feature = "cli")]
pub use {dynamo::schema::RecoveryStatus, public_keys::SetKeyOutcome};
