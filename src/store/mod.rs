//! DynamoDB access, in three layers. Each uses only those after it:
//!
//! - Operations on [`Store`], such as `keys`, `groups`, `limiter`, `budgets` and `ledger`.
//! - `items`: how each entity is encoded as an item.
//! - `dynamo`: the SDK client, with reads, conditional writes and retries.
//!
//! Anything that grants access is a strongly consistent read, and is never cached.

mod budgets;
mod cache;
mod dynamo;
#[cfg(feature = "cli")]
mod erase;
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

pub use budgets::credits::CreditOutcome;
pub use budgets::holds::HoldPlacer;
pub use dynamo::backoff::Backoff;
pub use dynamo::error::StoreError;
pub use dynamo::outcome::{CommitOutcome, CreateOutcome, TombstoneOutcome};
pub use dynamo::table::{Table, Timeouts};
pub use groups::scan::GroupScan;
pub use groups::write::PreviousClaim;
pub use handle::Store;
pub use idempotency::{Deduplicator, RecordOutcome};
pub use items::read_set::ReadSet;
pub use items::snapshot::Snapshot;
pub use ledger::merge::MergeStep;
pub use limiter::Limiter;
#[cfg(feature = "cli")]
pub use {dynamo::schema::RecoveryStatus, public_keys::SetKeyOutcome};
