//! The rules, with no I/O: what a key, a group and a limit are, and what each allows.

pub mod backoff;
pub mod credential;
pub mod date;
pub mod digest;
pub mod group;
pub mod id;
pub mod key;
pub mod ledger;
pub mod lineage;
pub mod meter;
pub mod owner;
pub mod record;
pub mod restrictions;
pub mod secret;
pub mod signature;
pub mod text;
pub mod timestamp;
pub mod unambiguous;
