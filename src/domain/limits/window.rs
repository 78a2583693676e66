//! Fixed windows. Resetting a count would race with concurrent increments, so each window has its
//! own count, and an expired one is ignored.

use serde::{Deserialize, Serialize};

use super::limit::{Dimension, LimitType, Unit};
use crate::domain::time::Timestamp;

/// A window's length. For a month, that of the longest.
pub fn window_millis(unit: Unit) -> i64 {
    match unit {
        Unit::Second => 1000,
        Unit::Minute => 60 * 1000,
        Unit::Day => 24 * 60 * 60 * 1000,
        Unit::Month => 31 * window_millis(Unit::Day),
    }
}

/// One UTC second, minute, day or calendar month of one type of limit, numbered from 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Window {
    pub kind: LimitType,
    pub unit: Unit,
    pub number: i64,
}

impl Window {
    pub fn at(kind: LimitType, unit: Unit, time: Timestamp) -> Self {
        let number = match unit {
            Unit::Month => time.month_number(),
            _ => time.millis() / window_millis(unit),
        };
        Self { kind, unit, number }
    }

    pub fn dimension(self) -> Dimension {
        (self.kind, self.unit)
    }

    /// The exclusive end of the window.
    pub fn end(self) -> Timestamp {
        match self.unit {
            Unit::Month => Timestamp::start_of_month(self.number + 1),
            unit => Timestamp::from_millis((self.number + 1) * window_millis(unit)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::fixtures::*;
    use super::*;
    use crate::domain::limits::fixtures::{HOUR, MINUTE, SECOND};

    #[test]
    fn a_window_ends_on_the_utc_clock_and_the_next_starts_there() {
        for (unit, end) in [(Unit::Second, SECOND), (Unit::Minute, MINUTE), (Unit::Day, 12 * HOUR)]
        {
            let window = |millis| Window::at(LimitType::Token, unit, at(millis));
            assert_eq!(window(0).end(), at(end));
            assert_eq!(window(end - 1), window(0));
            assert_eq!(window(end).number, window(0).number + 1);
        }
    }

    #[test]
    fn months_follow_the_utc_calendar() {
        let cases = [
            ("2030-01-31T23:59:59.999Z", "2030-02-01T00:00:00Z"),
            ("2030-02-01T00:00:00Z", "2030-03-01T00:00:00Z"),
            ("2032-02-29T12:00:00Z", "2032-03-01T00:00:00Z"),
            ("2031-01-01T00:30:00+01:00", "2031-01-01T00:00:00Z"),
        ];
        for (time, end) in cases {
            let month = Window::at(LimitType::Token, Unit::Month, Timestamp::parse(time).unwrap());
            assert_eq!(month.end().to_string(), end);
        }
    }
}
