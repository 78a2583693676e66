//! The arithmetic of limits. Nothing here does I/O.
//!
//! A `counter` is what one group has spent on one model, or one key on all: a count for each clock `window`, and for a
//! rate limit a `bucket` too. A call changes it in three steps, of which the store does the second:
//!
//! 1. Plan. `spend` decides for a verify and `settlement` for a report, from counters that were read.
//! 2. Write. Each `charge` or `refund` is one conditional update. If another call got in between and
//!    the condition fails, it is planned again on the counter as it now is.
//! 3. Receipt. `spend` turns what landed into the verdict's allowances and its `reservation`.

mod admission;
mod bucket;
mod charge;
mod counter;
#[cfg(test)]
mod fixtures;
mod level;
mod limit;
mod lost_race;
mod owner;
#[cfg(test)]
mod properties;
mod refund;
mod reservation;
mod scope;
mod settlement;
mod window;

pub use self::admission::*;
pub use self::bucket::*;
pub use self::charge::*;
pub use self::counter::*;
pub use self::level::*;
pub use self::limit::*;
pub use self::lost_race::*;
pub use self::owner::*;
pub use self::refund::*;
pub use self::reservation::*;
pub use self::scope::*;
pub use self::settlement::*;
pub use self::window::*;
