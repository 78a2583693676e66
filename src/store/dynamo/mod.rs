//! The DynamoDB client: reads, conditional writes and retries. It knows no key, group or counter.

pub mod backoff;
pub mod client;
pub mod error;
pub mod expression;
pub mod item;
pub mod outcome;
mod query;
mod read;
#[cfg(feature = "cli")]
pub mod schema;
mod send;
mod transport;
pub mod write;
