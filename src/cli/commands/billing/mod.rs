//! The commands for prices, budgets and credits, and for reading the usage ledger.

pub mod budget;
pub mod credit;
pub mod events;
pub mod price;
pub mod usage;
