//! Tests of key verification, limits, budgets and usage reports.

mod budgets;
mod last_used;
mod limit_concurrency;
mod limit_properties;
mod limits;
mod monthly_limits;
mod plans;
mod report;
mod report_by_prefix;
mod report_retries;
mod reservations;
mod usage_recording;
mod verify;

use crate::support::*;

/// Mints a key in a new group that has these limits.
async fn mint_key_with_limits(app: &TestApp, limits: &[Value]) -> String {
    app.mint(&app.create_group(limits).await).await
}
