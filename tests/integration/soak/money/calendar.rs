//! The schedule of a run, and the budget windows that it passes through.
//!
//! A run is a series of nights from January 30, so the second crosses the end of a month. Each night
//! has two rounds. The second crosses midnight, and the first round's holds expire during it.

use crate::support::*;

pub const UNITS: [&str; 3] = ["DAY", "MONTH", "TOTAL"];
pub const DAY: i64 = 24 * HOUR;
const NEW_YEAR: i64 = NOON - 12 * HOUR;
const MONTH_LENGTHS: [i64; 12] = [31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];
const OPERATIONS_PER_NIGHT: u64 = 600;
/// Keeps the run within 2030.
const MAX_NIGHTS: u64 = 300;
/// A closed window's sums are kept for five minutes, so they can still be read after the round.
const HALF_A_ROUND: i64 = 2 * MINUTE;

#[derive(Clone, Copy)]
pub struct Round {
    pub middle: i64,
    pub operations: u64,
}

impl Round {
    pub fn for_run(operations: u64) -> Vec<Self> {
        let nights = (operations / OPERATIONS_PER_NIGHT).clamp(2, MAX_NIGHTS);
        let operations = operations.div_ceil(2 * nights);
        let midnights = (0..nights as i64).map(|night| NEW_YEAR + (30 + night) * DAY);
        let middles = midnights.flat_map(|midnight| [midnight - 15 * MINUTE, midnight]);
        middles.map(|middle| Self { middle, operations }).collect()
    }

    pub fn crosses_midnight(self) -> bool {
        self.middle % DAY == 0
    }

    /// The clock is slowest in the middle, so that many requests meet instances that disagree on
    /// the date.
    pub fn time_of(self, operation: u64) -> i64 {
        let position = 2.0 * operation as f64 / self.operations as f64 - 1.0;
        self.middle + (position.powi(3) * HALF_A_ROUND as f64) as i64
    }

    /// Before the round on every instance's clock.
    pub fn before(self) -> i64 {
        self.middle - HALF_A_ROUND - 2 * SECOND
    }

    /// After the round on every instance's clock.
    pub fn after(self) -> i64 {
        self.middle + HALF_A_ROUND + 2 * SECOND
    }
}

/// In RFC 3339, to the second.
pub fn timestamp(time: i64) -> String {
    let (mut day, mut month) = ((time - NEW_YEAR) / DAY, 0);
    while day >= MONTH_LENGTHS[month] {
        day -= MONTH_LENGTHS[month];
        month += 1;
    }
    let (hour, minute, second) = (time % DAY / HOUR, time % HOUR / MINUTE, time % MINUTE / SECOND);
    format!("2030-{:02}-{:02}T{hour:02}:{minute:02}:{second:02}Z", month + 1, day + 1)
}

/// Names the window that contains `timestamp` by the text that all its timestamps start with.
pub fn window(unit: &str, timestamp: &str) -> String {
    let length = match unit {
        "DAY" => "2030-01-01".len(),
        "MONTH" => "2030-01".len(),
        _ => 0,
    };
    timestamp.chars().take(length).collect()
}
