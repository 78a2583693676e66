//! The arithmetic of limits. Nothing here does I/O.
//!
//! A `counter` is what one group has spent on one model, or one key on all: a count for each clock `window`, and for a
//! rate limit a `bucket` too. A call changes it in three steps, of which the store does the second:
//!
//! 1. Plan. `spend` decides for a verify and `settlement` for a report, from counters that were read.
//! 2. Write. Each `charge` or `refund` is one conditional update. If another call got in between and
//!    the condition fails, it is planned again on the counter as it now is.
//! 3. Receipt. `spend` turns what landed into the verdict's allowances and its `reservation`.

pub mod bucket;
pub mod charge;
pub mod counter;
#[cfg(test)]
mod fixtures;
#[cfg(test)]
mod properties;
pub mod race;
pub mod refund;
pub mod reservation;
pub mod settlement;
pub mod spend;
pub mod spender;
pub mod window;
