//! Verification and usage reports.

mod last_use;
mod limit_properties;
mod limits;
mod monthly_limits;
mod report;
mod reservations;
mod verify;
