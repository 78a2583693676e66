//! How each thing is written down in the table. `docs/storage.md` shows the layout.

mod address;
pub mod counter;
mod counter_names;
pub mod format;
pub mod group;
pub mod key;
pub mod ledger;
pub mod legacy;
pub mod lifetime;
pub mod read;
pub mod receipt;
pub mod snapshot;
pub mod tree;
#[cfg(feature = "cli")]
pub mod workspace;
