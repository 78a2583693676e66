//! Usage statements: daily totals aggregated into invoice lines.

pub mod statement;
pub mod totals;
