//! An instant, to the millisecond, written as RFC 3339 in UTC.

use std::fmt;

use serde::{Deserialize, Serialize};
use time::format_description::well_known::Rfc3339;
use time::{Date, Month, OffsetDateTime};
use utoipa::ToSchema;

/// The last millisecond of the year 9999, the latest time that RFC 3339 can express.
const MAX_MILLIS: i64 = 253_402_300_799_999;

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema,
)]
#[serde(try_from = "String", into = "String")]
#[schema(value_type = String, format = DateTime)]
pub struct Timestamp(i64);

impl Timestamp {
    pub fn now() -> Self {
        OffsetDateTime::now_utc().into()
    }

    pub fn from_millis(millis: i64) -> Self {
        Self(millis.clamp(0, MAX_MILLIS))
    }

    pub fn parse(text: &str) -> Option<Self> {
        OffsetDateTime::parse(text, &Rfc3339).ok().map(Self::from)
    }

    /// Rounds a sub-millisecond time up, for use as a range bound.
    pub fn parse_rounding_up(text: &str) -> Option<Self> {
        let time = OffsetDateTime::parse(text, &Rfc3339).ok()?;
        Some(Self::from_millis(Self::from(time).0 + i64::from(time.nanosecond() % 1_000_000 > 0)))
    }

    pub fn millis(self) -> i64 {
        self.0
    }

    pub fn seconds(self) -> i64 {
        self.0 / 1000
    }

    pub fn plus_seconds(self, seconds: i64) -> Self {
        Self::from_millis(self.0 + seconds * 1000)
    }

    pub(super) fn utc(self) -> OffsetDateTime {
        OffsetDateTime::UNIX_EPOCH + time::Duration::milliseconds(self.0)
    }

    /// Whole UTC calendar months since 1970.
    pub fn month_number(self) -> i64 {
        let date = self.utc();
        i64::from(date.year() - 1970) * 12 + i64::from(u8::from(date.month())) - 1
    }

    pub fn start_of_month(number: i64) -> Self {
        let year = i32::try_from(1970 + number.div_euclid(12)).unwrap_or(i32::MAX);
        let month = Month::January.nth_next(number.rem_euclid(12) as u8);
        let first = Date::from_calendar_date(year, month, 1);
        first.map_or(Self(MAX_MILLIS), |date| date.midnight().assume_utc().into())
    }
}

impl From<OffsetDateTime> for Timestamp {
    fn from(time: OffsetDateTime) -> Self {
        Self::from_millis(time.unix_timestamp() * 1000 + i64::from(time.millisecond()))
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.utc().format(&Rfc3339).map_err(|_| fmt::Error)?)
    }
}

impl From<Timestamp> for String {
    fn from(timestamp: Timestamp) -> Self {
        timestamp.to_string()
    }
}

impl TryFrom<String> for Timestamp {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        Self::parse(&text).ok_or("not an RFC 3339 time")
    }
}
