//! Spending from limits, and settling afterwards.
//!
//! `domain::meter` plans every write and reads every result. This folder only sends the writes.

pub mod counters;
mod receipts;
pub mod report;
