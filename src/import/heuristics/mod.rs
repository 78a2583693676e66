//! What one piece of text means: a column's heading, a status, a date, or something shaped like a key.

pub mod date;
pub mod heading;
pub mod key_shape;
pub mod limits;
pub mod status;

/// What tables write for a missing value.
pub const MISSING: [&str; 4] = ["", "NULL", "null", "\\N"];
