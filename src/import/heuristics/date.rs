//! Parses expiry dates in the formats that exports use. A time without a zone is UTC, and a date
//! without a time is midnight.
//!
//! This does not use a lenient date-parsing crate, because those guess at ambiguous input such as
//! `01/02/2040`, and a wrong guess changes when a key expires. Ambiguous dates are rejected.

use time::macros::format_description;
use time::{Date, Month, Time, UtcOffset};

use crate::domain::time::Timestamp;

/// Why a date or status cannot be interpreted. Each message completes a sentence that starts with
/// the column's heading.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ValueError {
    #[error("is not a recognised date: use a format like 2040-01-31T00:00:00Z")]
    NotADate,
    #[error("is ambiguous between day-first and month-first: use a format like 2040-01-31")]
    Ambiguous,
    #[error("is ambiguous without a four-digit year: use a format like 2040-01-31")]
    ShortYear,
    #[error(
        "is a placeholder date (0, -1, or the year 1 or 1970). If it means no expiry, pass it through zero_is_never"
    )]
    ZeroDate,
    #[error("is neither true nor false")]
    NotABoolean,
    #[error("is not a recognised status")]
    UnknownStatus,
    #[error("is a duration with no known start")]
    Duration,
    #[error("is in the future, and delayed activation is not supported")]
    FutureStart,
}

/// The placeholders that systems write for "no date" fall before 1970, or within a time zone offset
/// of its start.
const MIN_EXPIRY_MILLIS: i64 = 2 * 24 * 60 * 60 * 1000;

const MONTHS: &str =
    "january february march april may june july august september october november december";
const WEEKDAYS: &str = "monday tuesday wednesday thursday friday saturday sunday";

/// Returns `None` if the text means that the key never expires.
pub fn parse(text: &str) -> Result<Option<Timestamp>, ValueError> {
    let text = text.split_whitespace().collect::<Vec<_>>().join(" ").to_lowercase();
    if ["never", "none", "n/a", "-", "infinity"].contains(&text.as_str()) {
        return Ok(None);
    }
    if ["0", "-1", "-62135596800"].contains(&text.as_str()) || text.starts_with("0000-00-00") {
        return Err(ValueError::ZeroDate);
    }
    // From 2001 to 2286, Unix time has 10 digits in seconds and 13 in milliseconds.
    let integer = text.split_once('.').map_or(text.as_str(), |(integer, _)| integer);
    match (integer.len(), text.parse::<f64>()) {
        (10, Ok(seconds @ 0.0..)) => {
            return Ok(Some(Timestamp::from_millis((seconds * 1000.0) as i64)));
        }
        (13, Ok(millis @ 0.0..)) => return Ok(Some(Timestamp::from_millis(millis as i64))),
        _ => {}
    }

    let before_colon = text.split_once(':').map(|(before, _)| before);
    let hour_at =
        before_colon.map(|text| text.trim_end_matches(|text: char| text.is_ascii_digit()).len());
    let (day, clock) = text.split_at(hour_at.unwrap_or(text.len()));
    let day = date(day.strip_suffix('t').filter(|_| hour_at.is_some()).unwrap_or(day))?;
    let (time, offset) = time_and_zone(clock).ok_or(ValueError::NotADate)?;
    let end = Timestamp::from(day.with_time(time).assume_offset(offset));
    if end.millis() < MIN_EXPIRY_MILLIS { Err(ValueError::ZeroDate) } else { Ok(Some(end)) }
}

/// Returns the 1-based position in `names` of the name that `word` equals or abbreviates.
fn position_in(names: &str, word: &str) -> Option<u8> {
    let position =
        names.split(' ').zip(1..).find(|(name, _)| word.len() >= 3 && name.starts_with(word));
    position.map(|(_, position)| position)
}

fn date(text: &str) -> Result<Date, ValueError> {
    if let Ok(compact) = Date::parse(text, format_description!("[year][month][day]")) {
        return Ok(compact);
    }
    let words = text.split(|character: char| !character.is_alphanumeric());
    let words = words
        .filter(|word| !word.is_empty() && *word != "at" && position_in(WEEKDAYS, word).is_none());
    let words: Vec<&str> = words.collect();
    let number = |word: &str| {
        let ordinal = ["st", "nd", "rd", "th"].iter().find_map(|ending| word.strip_suffix(ending));
        ordinal.unwrap_or(word).parse::<u8>().ok()
    };
    let is_year = |word: &str| word.len() == 4 && word.bytes().all(|byte| byte.is_ascii_digit());
    let (year, month, day) = match *words {
        [year, month, day] if is_year(year) => (year, month, day),
        [_, _, year] if !is_year(year) => {
            return Err(number(year).map_or(ValueError::NotADate, |_| ValueError::ShortYear));
        }
        [first, second, year] => match (number(first), number(second)) {
            (None, _) | (_, Some(13..)) => (year, first, second),
            (_, None) | (Some(13..), _) => (year, second, first),
            // Every locale that separates with dots puts the day first.
            _ if text.contains('.') || number(first) == number(second) => (year, second, first),
            _ => return Err(ValueError::Ambiguous),
        },
        _ => return Err(ValueError::NotADate),
    };
    let month = number(month)
        .or(position_in(MONTHS, month))
        .and_then(|number| Month::try_from(number).ok());
    let date = || Date::from_calendar_date(year.parse().ok()?, month?, number(day)?).ok();
    date().ok_or(ValueError::NotADate)
}

fn time_and_zone(text: &str) -> Option<(Time, UtcOffset)> {
    if text.is_empty() {
        return Some((Time::MIDNIGHT, UtcOffset::UTC));
    }
    let text = text.replace(' ', "").replace("utc", "").replace("gmt", "");
    let text = text.strip_suffix('z').unwrap_or(&text);
    let (clock, zone) = text.split_at(text.find(['+', '-']).unwrap_or(text.len()));
    let clock_format = format_description!(
        version = 2,
        "[first [[hour repr:12 padding:none]:[minute][optional [:[second]]][period case:lower]]
                [[hour padding:none]:[minute][optional [:[second][optional [.[subsecond]]]]]]]"
    );
    let zone_format =
        format_description!(version = 2, "[offset_hour][optional [[optional [:]][offset_minute]]]");
    let offset =
        if zone.is_empty() { UtcOffset::UTC } else { UtcOffset::parse(zone, zone_format).ok()? };
    Some((Time::parse(clock, clock_format).ok()?, offset))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unambiguous_dates_are_parsed() {
        for (texts, expected) in [
            ("2040-01-31|2040/1/31|20400131|31/01/2040|1/31/2040", "2040-01-31T00:00:00Z"),
            ("31-Jan-2040|January 31st, 2040|1/31/2040 12:00 AM", "2040-01-31T00:00:00Z"),
            ("2211580800|2211580800.0|2211580800000", "2040-01-31T00:00:00Z"),
            (
                "2040-01-31T15:30:00Z|2040-01-31  15:30|Jan 31, 2040 at 3:30 pm",
                "2040-01-31T15:30:00Z",
            ),
            ("2040-01-31T17:30:00+02:00|2040-01-31 10:30:00-05", "2040-01-31T15:30:00Z"),
            ("Tue, 31 Jan 2040 15:30:00 GMT|2040-01-31 21:00:00 +0530", "2040-01-31T15:30:00Z"),
            ("2040-01-31 15:30:00.250 UTC", "2040-01-31T15:30:00.250Z"),
            ("01.02.2040", "2040-02-01T00:00:00Z"),
            ("3/3/2040", "2040-03-03T00:00:00Z"),
            ("2040-02-29", "2040-02-29T00:00:00Z"),
            ("1970-01-03", "1970-01-03T00:00:00Z"),
        ] {
            let expected = Timestamp::parse(expected).unwrap();
            for text in texts.split('|') {
                assert_eq!(parse(text), Ok(Some(expected)), "{text}");
            }
        }
    }

    #[test]
    fn words_for_no_expiry_are_none() {
        for text in ["never", "None", "N/A", "-", "infinity"] {
            assert_eq!(parse(text), Ok(None), "{text}");
        }
    }

    #[test]
    fn ambiguous_placeholder_and_invalid_dates_are_rejected() {
        for (texts, expected) in [
            ("01/02/2040|12-11-2040 10:00", ValueError::Ambiguous),
            ("31/01/40|31-Jan-40", ValueError::ShortYear),
            ("0|-1|-62135596800|0000-00-00 00:00:00|0001-01-01T00:00:00Z", ValueError::ZeroDate),
            ("1970-01-01|1970-01-02 23:59:59|1969-12-31", ValueError::ZeroDate),
            (
                "2040-02-30|2041-02-29|13/13/2040|2040-01|soon|3600|22115808000",
                ValueError::NotADate,
            ),
            ("2040-01-31 25:00|2040-01-31 10:00 EST", ValueError::NotADate),
        ] {
            for text in texts.split('|') {
                assert_eq!(parse(text), Err(expected), "{text}");
            }
        }
    }
}
