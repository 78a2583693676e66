//! DynamoDB: the item layout, the conditions on every write, and retries.
//!
//! Whatever grants access is a consistent read of the table, and is never cached. A write may
//! land although its reply is lost, so each one can tell its own first attempt from a rival's.

mod dynamo;
mod groups;
mod items;
mod keys;
mod limits;
mod memory;
#[cfg(feature = "cli")]
mod workspaces;

pub use dynamo::backoff::Backoff;
pub use dynamo::client::{Store, Timeouts};
pub use dynamo::error::StoreError;
pub use dynamo::outcome::{Commit, Creation, Ending};
pub use groups::walk::Walk;
pub use items::snapshot::{Read, Snapshot, lost};
pub use limits::report::Report;
pub use limits::spend::{Meter, Spend};
#[cfg(feature = "cli")]
pub use {dynamo::schema::Recovery, workspaces::KeySetting};
