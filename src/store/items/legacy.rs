//! Readers for data that only 0.1 wrote.
//!
//! 0.1 had no leaky buckets. It approximated a sliding window from the counts of the current and
//! previous fixed windows, and the time of each one's last call.

use super::counter_attribute::CounterAttribute;
use crate::domain::id::Id;
use crate::domain::limits::{Counter, Limit, Window};
use crate::domain::secret::sha256_hex;
use crate::domain::time::Timestamp;
use crate::store::dynamo::item::{Item, ItemKey, number_of};

/// 0.1 kept one idempotency record per `request_id`, regardless of key and model.
pub fn idempotency_record_key(workspace: &Id, request_id: &str) -> ItemKey {
    ItemKey::singleton(format!("report#{workspace}#{}", sha256_hex(request_id)))
}

/// 0.1 could refund a window whose count had been removed, leaving a negative count.
pub fn count_from(stored: i128) -> u128 {
    stored.try_into().unwrap_or(0)
}

/// A counter that only 0.1 has written has no bucket, which would allow a second burst right after
/// the first. So each missing bucket is seeded from the last two windows' counts.
pub fn seed_buckets<'a>(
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
