//! Instants and calendar days, always in UTC.

mod date;
mod timestamp;

pub use self::date::*;
pub use self::timestamp::*;
