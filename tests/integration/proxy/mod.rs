//! End-to-end tests of the `keyward proxy` binary, between a dev server and a mock model server.

mod admission;
mod budgets;
mod client_compatibility;
mod failures;
mod fixture;
mod isolation;
mod metering;
#[cfg(target_os = "linux")]
mod overload;
mod raw_client;
#[cfg(unix)]
mod reports;
mod reservations;
mod retries;
#[cfg(unix)]
mod shutdown;
mod telemetry;
mod timeouts;
mod usage_formats;
mod verdicts;
