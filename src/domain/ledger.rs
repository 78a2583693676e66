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
use super::usage::TokenUsage;

pub const EVENT_RETENTION_SECONDS: i64 = 100 * 24 * 60 * 60;
/// An event has the time at which its request began, and lands up to a few seconds later, from an
/// instance whose clock may be off. A reader that had passed that time would never see it, so the
/// newest events are not listed.
pub const EVENT_VISIBILITY_DELAY_SECONDS: i64 = 60;

/// One recorded call.
pub struct LedgerEvent {
    /// Keyward's own, since callers reuse theirs.
    pub id: String,
    pub recorded_at: Timestamp,
    pub request_id: String,
    pub model: String,
    pub group_id: GroupId,
    pub external_entity_id: String,
    pub prefix: Prefix,
    pub usage: TokenUsage,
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
    fn a_key_is_taken_out_before_the_text_is_cut() {
        let text = format!("{}sk-0123456789", "é".repeat(250));
        assert_eq!(redact(&format!("{text}!"), "sk-0123456789"), "é".repeat(250) + "[key]");
    }
}
