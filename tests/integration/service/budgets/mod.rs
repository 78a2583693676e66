//! Tests of prices and budgets, from a call's admission to its cost in the ledger.

mod admission;
mod concurrency;
mod costs;
mod faults;
mod settlement;
mod storage;
