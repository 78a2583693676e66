//! The operations that gateways call: verifying a key, reporting a call's usage, and reading a key's
//! status.
//!
//! Nothing here knows about HTTP or authenticates the gateway, so any front end can share it. The
//! operations start from a [`KeyLookup`].

mod admission;
mod lookup;
mod report;
mod status;
mod verify;

pub use self::admission::{Billing, Call};
pub use self::lookup::{KeyLookup, KeyMatch};
pub use self::report::{ReportError, report, report_reads};
pub use self::status::{balances, key_status};
pub use self::verify::verify;
