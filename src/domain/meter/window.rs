//! Clock windows. Resetting a count would race with the calls that add to it, so every window has a
//! count of its own, and one that has ended is simply no longer read.

use crate::domain::group::{LimitType, Measure, Unit};
use crate::domain::timestamp::Timestamp;

pub fn length_in_millis(unit: Unit) -> i64 {
    match unit {
        Unit::Second => 1000,
        Unit::Minute => 60 * 1000,
        Unit::Day => 24 * 60 * 60 * 1000,
    }
}

/// One UTC second, minute or day of one type of limit, numbered from 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Window {
    pub kind: LimitType,
    pub unit: Unit,
    pub number: i64,
}

impl Window {
    pub fn at(kind: LimitType, unit: Unit, time: Timestamp) -> Self {
        Self { kind, unit, number: time.millis() / length_in_millis(unit) }
    }

    pub fn measure(self) -> Measure {
        (self.kind, self.unit)
    }

    /// The first instant that is no longer in it.
    pub fn end(self) -> Timestamp {
        Timestamp::from_millis((self.number + 1) * length_in_millis(self.unit))
    }
}

#[cfg(test)]
mod tests {
    use super::super::fixtures::*;
    use super::*;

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
}
