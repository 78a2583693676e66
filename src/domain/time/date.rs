//! A UTC calendar day, written as `2030-01-31`.

use std::fmt;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::timestamp::Timestamp;

const DAY_MILLIS: i64 = 24 * 60 * 60 * 1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "String", into = "String")]
#[schema(value_type = String, format = Date)]
pub struct Date(i64);

impl Date {
    pub fn of(time: Timestamp) -> Self {
        Self(time.millis() / DAY_MILLIS)
    }

    /// `None` for a day before 1970 too.
    pub fn parse(text: &str) -> Option<Self> {
        let date = Self::of(Timestamp::parse(&format!("{text}T00:00:00Z"))?);
        (date.to_string() == text).then_some(date)
    }

    pub fn start(self) -> Timestamp {
        Timestamp::from_millis(self.0.saturating_mul(DAY_MILLIS))
    }

    pub fn plus_days(self, days: i64) -> Self {
        Self(self.0 + days)
    }

    /// As `2030-01`.
    pub fn month(self) -> String {
        self.to_string().chars().take("2030-01".len()).collect()
    }
}

impl fmt::Display for Date {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.start().to_string().split('T').next().unwrap_or_default())
    }
}

impl From<Date> for String {
    fn from(date: Date) -> Self {
        date.to_string()
    }
}

impl TryFrom<String> for Date {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        Self::parse(&text).ok_or("not a date such as 2030-01-31")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_real_day_in_its_one_spelling_is_a_date() {
        let leap = Date::parse("2032-02-29").unwrap();
        assert_eq!([leap.plus_days(1).to_string(), leap.month()], ["2032-03-01", "2032-02"]);
        for text in ["2030-02-29", "2030-1-1", "1969-12-31", "2030-01-01T00:00:00Z", ""] {
            assert_eq!(Date::parse(text), None, "{text}");
        }
    }
}
