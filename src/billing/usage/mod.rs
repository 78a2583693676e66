//! From daily totals to an invoice's lines.

pub mod csv;
pub mod statement;
pub mod totals;
