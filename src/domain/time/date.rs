//! A UTC calendar day, written as `2030-01-31`.

use std::fmt;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::timestamp::Timestamp;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "String", into = "String")]
#[schema(value_type = String, format = Date)]
pub struct Date(time::Date);

impl Date {
    pub fn of(time: Timestamp) -> Self {
        Self(time.utc().date())
    }

    /// Accepts only the canonical spelling, and no day before 1970.
    pub fn parse(text: &str) -> Option<Self> {
        let date = Self::of(Timestamp::parse(&format!("{text}T00:00:00Z"))?);
        (date.to_string() == text).then_some(date)
    }

    pub fn start(self) -> Timestamp {
        self.0.midnight().assume_utc().into()
    }

    /// Saturates at the end of the year 9999.
    pub fn plus_days(self, days: i64) -> Self {
        Self(self.0.saturating_add(time::Duration::days(days)))
    }

    /// Formatted as `2030-01`.
    pub fn month(self) -> String {
        format!("{}-{:02}", self.0.year(), u8::from(self.0.month()))
    }
}

impl fmt::Display for Date {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0.to_string())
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
    fn parses_only_valid_days_in_canonical_form() {
        let leap = Date::parse("2032-02-29").unwrap();
        assert_eq!([leap.plus_days(1).to_string(), leap.month()], ["2032-03-01", "2032-02"]);
        for text in ["2030-02-29", "2030-1-1", "1969-12-31", "2030-01-01T00:00:00Z", ""] {
            assert_eq!(Date::parse(text), None, "{text}");
        }
    }
}
