//! Pure business rules, with no I/O: keys, groups, limits, money and the usage ledger.

pub mod backoff;
pub mod group;
pub mod id;
pub mod json;
pub mod key;
pub mod ledger;
pub mod limits;
pub mod money;
pub mod owner;
pub mod prefix;
pub mod secret;
pub mod text;
pub mod time;
pub mod usage;
pub mod workspace;
