//! Clock windows. Every window has its own tally, so nothing is ever reset.

use crate::domain::group::{LimitType, Unit};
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

    fn start(self) -> i64 {
        self.number * length_in_millis(self.unit)
    }

    pub fn end(self) -> Timestamp {
        Timestamp::from_millis(self.start() + length_in_millis(self.unit))
    }

    /// Format 1's release rolls this into the current one, so it is kept. Days do not roll.
    pub fn previous(self) -> Option<Self> {
        self.unit.is_rate().then_some(Self { number: self.number - 1, ..self })
    }

    pub fn matters_at(self, time: Timestamp) -> bool {
        let current = Self::at(self.kind, self.unit, time);
        self.number >= current.previous().unwrap_or(current).number
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    /// Wider than any threshold, since reported usage counts past it.
    pub count: u128,
    pub last_call: Timestamp,
}
