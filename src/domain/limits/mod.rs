//! Limits, and the arithmetic that enforces them. `docs/internals/limiter.md` has the derivation.
//!
//! A [`Counter`] holds one group's usage of one model, or one key's usage of all: a count for each
//! fixed [`Window`] and, for a rate limit, a [`LeakyBucket`]. A call updates counters in three
//! steps, of which only the second does I/O:
//!
//! 1. Plan. [`plan_charges`] decides for a verify and [`Settlement`] for a report, from a snapshot
//!    of the counters.
//! 2. Write, in `store::limiter`. Each [`Charge`] or refund is one conditional update. If a
//!    concurrent call makes the condition fail, it is planned again on the new state.
//! 3. Summarise. [`summarize_charges`] turns the applied charges into the verdict's allowances and its
//!    [`Reservation`].

mod admission;
mod bucket;
mod charge;
mod counter;
#[cfg(test)]
mod fixtures;
mod level;
mod limit;
mod lost_race;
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
pub use self::refund::*;
pub use self::reservation::*;
pub use self::scope::*;
pub use self::settlement::*;
pub use self::window::*;
