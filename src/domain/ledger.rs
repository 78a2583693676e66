//! The record of usage, which is what a company invoices from.
//!
//! Counters exist only where a limit does, may count too much, and forget yesterday. So each reported
//! call also leaves exactly one *event*, and adds exactly once to its day's *total*.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::group::MAX_TEXT_LENGTH;
use super::id::GroupId;
use super::prefix::Prefix;
use super::time::{Date, Timestamp};

pub const EVENT_RETENTION_SECONDS: i64 = 100 * 24 * 60 * 60;
/// An event has the time at which its request began, and lands up to a few seconds later, from an
/// instance whose clock may be off. A reader that had passed that time would never see it, so the
/// newest events are not listed.
pub const EVENT_VISIBILITY_DELAY_SECONDS: i64 = 60;
/// JavaScript, in which many billing systems are written, rounds numbers from here on.
const MAX_SAFE_INTEGER: u64 = 1 << 53;

/// A call's tokens as they are invoiced.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Split {
    pub input: u64,
    /// A part of `input`.
    pub cached: u64,
    pub output: u64,
}

impl Split {
    /// Refusing a report would leave a served call unbilled, so every split is made sense of. With
    /// none, or an absurd one, all of `tokens` is input.
    pub fn of(tokens: u64, input: Option<u64>, output: Option<u64>, cached: Option<u64>) -> Self {
        let is_implausible = [input, output].iter().flatten().any(|&half| half >= MAX_SAFE_INTEGER);
        let (input, output) = match (input, output) {
            (None, None) => (tokens, 0),
            _ if is_implausible => (tokens, 0),
            _ => (input.unwrap_or(0), output.unwrap_or(0)),
        };
        let cached = cached.filter(|&cached| !is_implausible && cached < MAX_SAFE_INTEGER);
        Self { input, cached: cached.unwrap_or(0).min(input), output }
    }

    pub fn total(self) -> u64 {
        self.input.saturating_add(self.output)
    }
}

/// One recorded call.
#[derive(Serialize, Deserialize)]
pub struct LedgerEvent {
    /// Keyward's own, since callers reuse theirs.
    pub id: String,
    pub recorded_at: Timestamp,
    pub request_id: String,
    pub model: String,
    pub group_id: GroupId,
    pub external_entity_id: String,
    pub prefix: Prefix,
    pub tokens: Split,
    pub estimated: bool,
}

/// Some of one day's calls of one key to one model. Several rows may be for the same day, key and
/// model, so add them up.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct DailyTotal {
    pub date: Date,
    pub group_id: GroupId,
    pub external_entity_id: String,
    pub prefix: Prefix,
    pub model: String,
    pub requests: u128,
    /// How many of `requests` have estimated tokens.
    pub estimated_requests: u128,
    pub input_tokens: u128,
    /// A part of `input_tokens`.
    pub cached_tokens: u128,
    pub output_tokens: u128,
    pub total_tokens: u128,
}

pub fn new_event_id() -> String {
    format!("evt_{:032x}", rand::random::<u128>())
}

/// A caller's text as it may be stored. A gateway that mixes up its fields must not put a key there.
pub fn redact(text: &str, key: &str) -> String {
    text.replace(key, "[key]").chars().take(MAX_TEXT_LENGTH).collect()
}

/// The times that a listing from `start` to `end` covers at `now`. They may be none.
pub fn listable_range(
    start: Timestamp,
    end: Timestamp,
    now: Timestamp,
) -> std::ops::Range<Timestamp> {
    // A reader goes on from the end. Its start may have come from an instance whose clock is ahead
    // of this one's, and an end before that would show it the same events again. But no listing can
    // vouch for the future.
    let end = end.min(now.plus_seconds(-EVENT_VISIBILITY_DELAY_SECONDS)).max(start.min(now));
    // TTL removes old events only eventually.
    start.max(now.plus_seconds(-EVENT_RETENTION_SECONDS))..end
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_split_is_made_sense_of() {
        let cases = [
            ((Some(31), Some(12), Some(24)), (31, 24, 12)),
            ((None, None, None), (99, 0, 0)),
            ((None, None, Some(5)), (99, 5, 0)),
            ((None, Some(12), Some(5)), (0, 0, 12)),
            ((Some(31), None, Some(40)), (31, 31, 0)),
            ((Some((1 << 53) - 1), Some(1), None), ((1 << 53) - 1, 0, 1)),
            ((Some(31), Some(12), Some(1 << 53)), (31, 0, 12)),
            ((Some(31), Some(1 << 53), Some(5)), (99, 0, 0)),
        ];
        for ((input, output, cached), expected) in cases {
            let split = Split::of(99, input, output, cached);
            assert_eq!((split.input, split.cached, split.output), expected);
        }
    }

    #[test]
    fn a_key_is_taken_out_before_the_text_is_cut() {
        let text = format!("{}sk-0123456789", "é".repeat(250));
        assert_eq!(redact(&format!("{text}!"), "sk-0123456789"), "é".repeat(250) + "[key]");
    }
}
