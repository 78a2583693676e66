//! Prices, budgets and credits. `docs/internals/budgets.md` explains the design.
//!
//! Limit counters may over-count, which a balance would never recover from, so money is kept apart
//! from them. Each group or key with a budget has an [`Account`]. Verify places a [`Hold`] on it for
//! the most that a call can cost. The report's transaction, which also writes the ledger event, then
//! adds the true cost and releases the hold.

mod account;
mod admission;
mod amount;
mod billing;
mod budget;
mod credit;
mod price;
#[cfg(test)]
mod properties;

pub use self::account::*;
pub use self::admission::*;
pub use self::amount::*;
pub use self::billing::*;
pub use self::budget::*;
pub use self::credit::*;
pub use self::price::*;
