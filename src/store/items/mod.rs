//! How each entity is encoded as a DynamoDB item. `docs/internals/storage.md` has the schema.

pub mod account;
pub mod counter;
mod counter_attribute;
pub mod credit;
pub mod format;
pub mod group;
pub mod idempotency;
mod item_keys;
pub mod key;
pub mod ledger;
pub mod legacy;
pub mod lifecycle;
pub mod read_set;
pub mod snapshot;
pub mod tree;
#[cfg(feature = "cli")]
pub mod workspace;
