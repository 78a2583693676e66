//! Expiry dates as exports spell them. A time without a zone is UTC, and a date alone is its start.

use time::macros::format_description;
use time::{Date, Month, Time, UtcOffset};

use crate::domain::time::Timestamp;

/// Each message follows the column's heading.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unreadable {
    #[error("is not a date that can be read: write it like 2040-01-31T00:00:00Z")]
    NotADate,
    #[error("is ambiguous, as day and month could swap: write it like 2040-01-31")]
    Ambiguous,
    #[error("is ambiguous without a four-digit year: write it like 2040-01-31")]
    ShortYear,
    #[error(
        "is not a date that a key ends on, but 0, -1, the year 1 or 1970. If that means never, pass it through zero_is_never"
    )]
    Zero,
    #[error("is neither true nor false")]
    NotAFlag,
    #[error("is not a status whose meaning is sure")]
    NotAState,
    #[error("is a length of time with no known start")]
    Duration,
    #[error("is in the future, and a key cannot start later")]
    NotYet,
}

/// What systems write for "no date" lies within a time zone of 1970, or before it.
const FIRST_REAL_MILLIS: i64 = 2 * 24 * 60 * 60 * 1000;

const MONTHS: &str =
    "january february march april may june july august september october november december";
const WEEKDAYS: &str = "monday tuesday wednesday thursday friday saturday sunday";

/// `None` if the text says that the key never expires.
pub fn parse(text: &str) -> Result<Option<Timestamp>, Unreadable> {
    let text = text.split_whitespace().collect::<Vec<_>>().join(" ").to_lowercase();
    if ["never", "none", "n/a", "-", "infinity"].contains(&text.as_str()) {
        return Ok(None);
    }
    if ["0", "-1", "-62135596800"].contains(&text.as_str()) || text.starts_with("0000-00-00") {
        return Err(Unreadable::Zero);
    }
    // Unix time has these lengths from 2001 to 2286.
    let whole = text.split_once('.').map_or(text.as_str(), |(whole, _)| whole);
    match (whole.len(), text.parse::<f64>()) {
        (10, Ok(seconds @ 0.0..)) => {
            return Ok(Some(Timestamp::from_millis((seconds * 1000.0) as i64)));
        }
        (13, Ok(millis @ 0.0..)) => return Ok(Some(Timestamp::from_millis(millis as i64))),
        _ => {}
    }

    let before_colon = text.split_once(':').map(|(before, _)| before);
    let hour_at = before_colon.map(|it| it.trim_end_matches(|it: char| it.is_ascii_digit()).len());
    let (day, clock) = text.split_at(hour_at.unwrap_or(text.len()));
    let day = date(day.strip_suffix('t').filter(|_| hour_at.is_some()).unwrap_or(day))?;
    let (time, offset) = time_and_zone(clock).ok_or(Unreadable::NotADate)?;
    let end = Timestamp::from(day.with_time(time).assume_offset(offset));
    if end.millis() < FIRST_REAL_MILLIS { Err(Unreadable::Zero) } else { Ok(Some(end)) }
}

/// The place, from 1, of the name in `names` that `word` spells or abbreviates.
fn place_in(names: &str, word: &str) -> Option<u8> {
    let place =
        names.split(' ').zip(1..).find(|(name, _)| word.len() >= 3 && name.starts_with(word));
    place.map(|(_, place)| place)
}

fn date(text: &str) -> Result<Date, Unreadable> {
    if let Ok(compact) = Date::parse(text, format_description!("[year][month][day]")) {
        return Ok(compact);
    }
    let words = text.split(|it: char| !it.is_alphanumeric());
    let words =
        words.filter(|it| !it.is_empty() && *it != "at" && place_in(WEEKDAYS, it).is_none());
    let words: Vec<&str> = words.collect();
    let number = |word: &str| {
        let ordinal = ["st", "nd", "rd", "th"].iter().find_map(|ending| word.strip_suffix(ending));
        ordinal.unwrap_or(word).parse::<u8>().ok()
    };
    let is_year = |word: &str| word.len() == 4 && word.bytes().all(|it| it.is_ascii_digit());
    let (year, month, day) = match *words {
        [year, month, day] if is_year(year) => (year, month, day),
        [_, _, year] if !is_year(year) => {
            return Err(number(year).map_or(Unreadable::NotADate, |_| Unreadable::ShortYear));
        }
        [first, second, year] => match (number(first), number(second)) {
            (None, _) | (_, Some(13..)) => (year, first, second),
            (_, None) | (Some(13..), _) => (year, second, first),
            // With dots the day comes first wherever they are used.
            _ if text.contains('.') || number(first) == number(second) => (year, second, first),
            _ => return Err(Unreadable::Ambiguous),
        },
        _ => return Err(Unreadable::NotADate),
    };
    let month = number(month).or(place_in(MONTHS, month)).and_then(|it| Month::try_from(it).ok());
    let date = || Date::from_calendar_date(year.parse().ok()?, month?, number(day)?).ok();
    date().ok_or(Unreadable::NotADate)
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
