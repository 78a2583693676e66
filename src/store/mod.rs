//! DynamoDB, in three layers. Each uses only those after it:
//!
//! - `keys`, `groups`, `limits`, `ledger` and `workspaces` are what routes and commands call.
//! - `items` is how each thing is written down.
//! - `dynamo` is the client, with its reads, writes and retries.
//!
//! Whatever grants access is a consistent read of the table, and is never cached.

mod dynamo;
mod groups;
mod handle;
mod items;
mod keys;
mod ledger;
mod limits;
mod memory;
#[cfg(feature = "cli")]
mod public_keys;
#[cfg(feature = "cli")]
mod workspaces;

pub use dynamo::backoff::Backoff;
pub use dynamo::client::{Table, Timeouts};
pub use dynamo::error::StoreError;
pub use dynamo::outcome::{Commit, Creation, Ending};
pub use groups::walk::Walk;
pub use handle::Store;
pub use items::read::Read;
pub use items::snapshot::Snapshot;
pub use ledger::merge::Step;
pub use limits::counters::Meter;
pub use limits::report::Report;
#[cfg(feature = "cli")]
pub use {dynamo::schema::Recovery, public_keys::KeySetting};
