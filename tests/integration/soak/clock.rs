//! The simulated clock. It advances with each operation, however fast the machine is.
//!
//! A run has two phases, a day apart. The first crosses a midnight within a month and the second
//! the end of the month, each with requests in flight. A phase's start depends on its length.

use std::ops::RangeInclusive;

use super::oracle::Oracle;
use crate::support::*;

/// Each instance's clock skew, in milliseconds.
pub const SKEWS: [i64; 4] = [0, -300, MAX_SKEW, MIN_SKEW];
pub const MIN_SKEW: i64 = -1500;
const MAX_SKEW: i64 = 300;
/// Short enough that most calls begin and end within one second.
const MILLIS_PER_OPERATION: i64 = 20;
const DAY: i64 = 24 * HOUR;
/// 2030-02-01T00:00:00Z.
const FEBRUARY: i64 = NOON - 12 * HOUR + 31 * DAY;

/// How long a report may take, and how far ahead that lets the consumer's clocks run.
///
/// Events become visible after a minute, on the assumption that no request lasts that long. This
/// clock can run far faster than a real one, so it waits for a report that would break the
/// assumption. A short run's phase lasts under a minute, and its consumer would see nothing while
/// reports are being recorded. So a short run gives reports less time, and puts the consumer ahead
/// by the remainder.
#[derive(Clone, Copy)]
pub struct ReportMargin {
    max_report_duration: i64,
    pub consumer_lead: i64,
}

impl ReportMargin {
    pub fn new(operations: u64) -> Self {
        let budget = MINUTE - (MAX_SKEW - MIN_SKEW);
        let max_report_duration = budget.min(operations as i64 / 8 * MILLIS_PER_OPERATION);
        Self { max_report_duration, consumer_lead: budget - max_report_duration }
    }
}

/// The schedule of one phase's operations.
pub struct Phase {
    next: i64,
    pace: i64,
    remaining: u64,
    margin: ReportMargin,
}

impl Phase {
    /// January 30 and 31 each get three eighths of the run, and February the rest.
    pub fn for_run(operations: u64) -> [Self; 2] {
        let length = (operations / 2) as i64;
        // Reservations expire after 24 hours, and must outlast their phase.
        let pace = MILLIS_PER_OPERATION.min(12 * HOUR / length);
        [(FEBRUARY - DAY, length * 3 / 4), (FEBRUARY, length / 2)].map(|(midnight, before)| Self {
            next: midnight - before * pace,
            pace,
            remaining: length as u64,
            margin: ReportMargin::new(operations),
        })
    }

    /// Advances the clock by one operation, and returns how many remain after it.
    pub fn advance(&mut self, app: &TestApp, oracle: &Oracle) -> Option<u64> {
        self.remaining = self.remaining.checked_sub(1)?;
        let oldest = oracle.reports_in_flight.values().next();
        let latest = oldest.map_or(i64::MAX, |sent| sent + self.margin.max_report_duration);
        app.set_time(self.next.min(latest));
        self.next += self.pace;
        Some(self.remaining)
    }
}

/// The range of times at which a request may have been counted.
#[derive(Clone, Copy, Debug)]
pub struct TimeSpan {
    pub earliest: i64,
    pub latest: i64,
}

impl TimeSpan {
    /// A counter uses the later of the instance's clock and its own, which the fastest instance may
    /// have set. `sent` and `finished` are unskewed times.
    pub fn new(sent: i64, skew: i64, finished: i64) -> Self {
        Self { earliest: sent + skew, latest: finished + MAX_SKEW }
    }

    pub fn windows(self, unit: &str) -> RangeInclusive<i64> {
        window(unit, self.earliest)..=window(unit, self.latest)
    }
}

/// The sequence number of the fixed window that contains `time`.
pub fn window(unit: &str, time: i64) -> i64 {
    match unit {
        "SECOND" => time / SECOND,
        "MINUTE" => time / MINUTE,
        "DAY" => time / DAY,
        "MONTH" => (time >= FEBRUARY).into(),
        _ => panic!("not a unit: {unit}"),
    }
}
