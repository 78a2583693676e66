//! All that exists only to read what an earlier release wrote, or to let it serve beside this one.
//!
//! 0.1 had no buckets. It rolled a rate limit from the counts of the current and the previous
//! window, and the time of each one's last call.

use super::counter_attribute::CounterAttribute;
use crate::domain::id::Id;
use crate::domain::limits::{Counter, Limit, Window};
use crate::domain::secret::sha256_hex;
use crate::domain::time::Timestamp;
use crate::store::dynamo::item::{Item, ItemKey, number, number_of};
use crate::store::dynamo::update_builder::UpdateBuilder;

/// 0.1 kept one receipt for each `request_id`, whatever the key and model. It is only read.
pub fn idempotency_record_key(workspace: &Id, request_id: &str) -> ItemKey {
    ItemKey::singleton(format!("report#{workspace}#{}", sha256_hex(request_id)))
}

/// 0.1 and 0.2 count their writes to a tree's cascading limits, and fail on a tree without counts.
pub fn tree_counts() -> Item {
    ["creates", "edits"].map(|name| (name.to_owned(), number(0))).into()
}

/// 0.1 can refund to a window whose count has been removed, which leaves a count below zero.
pub fn count_from(stored: i128) -> u128 {
    stored.try_into().unwrap_or(0)
}

/// Writes down the time of a rate window's last call, for 0.1 to read.
pub fn note_call(update: &mut UpdateBuilder, window: Window, time: Timestamp) {
    update.set(CounterAttribute::LastCall(window), number(time.millis()));
}

/// Whether 0.1 still rolls this window, which has ended, into the current one.
pub fn still_needs(window: Window, time: Timestamp) -> bool {
    window.unit.is_rate() && window.number + 1 == Window::at(window.kind, window.unit, time).number
}

/// A counter that only 0.1 has written has no bucket, which would let a second burst follow the
/// first. So each missing bucket starts with what the last two windows' calls would have left in it.
pub fn start_buckets<'a>(
    counter: &mut Counter,
    item: &Item,
    limits: impl Iterator<Item = &'a Limit>,
    now: Timestamp,
) {
    let time = counter.time(now);
    for limit in limits.filter(|limit| limit.unit.is_rate()) {
        let current = Window::at(limit.kind, limit.unit, time);
        let bursts = [Window { number: current.number - 1, ..current }, current].map(|window| {
            let last_call =
                number_of(item, &CounterAttribute::LastCall(window).to_string()).unwrap_or(0);
            let count = counter.counts.get(&window)?;
            Some((Timestamp::from_millis(last_call.try_into().ok()?), *count))
        });
        let bucket = counter.buckets.entry(limit.dimension()).or_default();
        if bucket.marks.is_empty() {
            bucket.seed(limit, bursts.into_iter().flatten(), time);
        }
    }
}
