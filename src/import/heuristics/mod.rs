//! Pure functions that classify a single value: a heading, a status, a date or a possible key.

pub mod budgets;
pub mod date;
pub mod heading;
pub mod key_shape;
pub mod limits;
pub mod status;

/// The strings that table exports write for a missing value.
pub const MISSING: [&str; 4] = ["", "NULL", "null", "\\N"];
