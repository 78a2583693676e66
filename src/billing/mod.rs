//! Exports recorded usage to a billing system: statements (`keyward usage`), the event feed
//! (`keyward events`) and balances (`keyward budget list`).

pub mod budgets;
pub mod csv;
pub mod events;
pub mod usage;

/// The model that `keyward check` reports usage for. Statements and the event feed exclude it, so
/// that checking a deployment never adds a line to an invoice.
pub const CHECK_MODEL: &str = "keyward-check/model";
