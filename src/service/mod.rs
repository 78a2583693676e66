//! The two operations that gateways call: verifying a key, and reporting a call's usage.
//!
//! Nothing here knows about HTTP or authenticates the gateway, so any front end can share it. Both
//! operations start from a [`KeyLookup`].

mod lookup;
mod report;
mod verify;

pub use self::lookup::{KeyLookup, KeyMatch};
pub use self::report::{ReportError, report, report_reads};
pub use self::verify::verify;
