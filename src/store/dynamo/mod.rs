//! A thin DynamoDB client: reads, conditional writes and retries. It has no domain knowledge.

pub mod backoff;
pub mod error;
pub mod item;
pub mod outcome;
mod query;
mod read;
#[cfg(feature = "cli")]
pub mod scan;
#[cfg(feature = "cli")]
pub mod schema;
mod send;
pub mod table;
mod transport;
pub mod update_builder;
pub mod write;
