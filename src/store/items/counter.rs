//! Encodes a counter and its updates. `docs/internals/storage.md` lists the attributes.

use aws_sdk_dynamodb::types::AttributeValue;

use super::counter_attribute::{self as names, CounterAttribute};
use super::format::{self, Format};
use super::legacy;
use crate::domain::id::Id;
use crate::domain::limits::{Charge, Counter, DrainMark, WindowRefund};
use crate::domain::time::Timestamp;
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::item::{Item, ItemKey, number, text, text_of};
use crate::store::dynamo::update_builder::UpdateBuilder;
use crate::store::dynamo::write::Write;

/// A counter's TTL is this long after the end of the month of its last write, which outlasts every
/// window and debt. That applies without a monthly limit too, since one may be added or restored at
/// any time.
const RETENTION_SECONDS: i64 = 2 * 24 * 60 * 60;

/// A missing item is an empty counter.
pub fn decode(item: Option<&Item>) -> Result<Counter, StoreError> {
    let mut counter = Counter::default();
    let Some(item) = item else { return Ok(counter) };
    format::check(item)?;
    for (name, value) in item.iter().filter(|(name, _)| names::is_state(name)) {
        read_attribute(&mut counter, name, value)
            .ok_or_else(|| StoreError::Corrupt(format!("a counter's {name}")))?;
    }
    Ok(counter)
}

fn read_attribute(counter: &mut Counter, name: &str, value: &AttributeValue) -> Option<()> {
    let integer = || value.as_n().ok()?.parse::<i128>().ok();
    match CounterAttribute::parse(name)? {
        CounterAttribute::Clock => {
            counter.clock = counter.clock.max(Timestamp::from_millis(integer()?.try_into().ok()?));
        }
        CounterAttribute::Count(window) => {
            counter.counts.insert(window, legacy::count_from(integer()?));
        }
        CounterAttribute::LastCall(_) => {}
        CounterAttribute::Total(dimension) => {
            counter.buckets.entry(dimension).or_default().total = integer()?
        }
        CounterAttribute::Mark(dimension, marked_at) => {
            let (drained, rate) = value.as_s().ok()?.split_once('/')?;
            let mark = DrainMark { drained: drained.parse().ok()?, rate: rate.parse().ok()? };
            // Within one second, a slow writer can set `clock` back, but it never removes a later
            // mark.
            counter.clock = counter.clock.max(marked_at);
            counter.buckets.entry(dimension).or_default().marks.insert(marked_at, mark);
        }
    }
    Some(())
}

/// If the response is lost, `id` keeps the SDK's retry from counting twice, unless another call has
/// written in between.
pub fn charge(item_key: ItemKey, charge: &Charge, id: &Id) -> Write {
    let (mut update, time) = (UpdateBuilder::default(), charge.time);
    update.set("format", Format::V1.value());
    update.set(CounterAttribute::Clock, number(time.millis()));
    let month_end = Timestamp::start_of_month(time.month_number() + 1);
    update.set("ttl", number(month_end.seconds() + RETENTION_SECONDS));
    update.set("write_id", text(id));
    let clock = update.name(CounterAttribute::Clock);
    let (expires_at, id) =
        (update.value(number(charge.expires_at().millis())), update.value(text(id)));
    update.require(format!(
        "(attribute_not_exists(pk) OR ({clock} < {expires_at} AND write_id <> {id}))"
    ));

    for part in &charge.parts {
        update.add(CounterAttribute::Count(part.window), part.amount, part.ceiling);
        let Some(bucket_charge) = &part.bucket_charge else { continue };
        let dimension = part.window.dimension();
        update.add(CounterAttribute::Total(dimension), part.amount, bucket_charge.ceiling);
        let DrainMark { drained, rate } = bucket_charge.mark;
        update.set(CounterAttribute::Mark(dimension, time), text(format!("{drained}/{rate}")));
        for &older in &bucket_charge.superseded_marks {
            update.remove(CounterAttribute::Mark(dimension, older));
        }
    }
    for &window in &charge.expired_windows {
        update.remove(CounterAttribute::Count(window));
        // Releases up to 0.3 write this attribute beside a rate window.
        update.remove(CounterAttribute::LastCall(window));
    }
    update.into_write(item_key).returning_new_item()
}

/// The id of the last charge. Refunds leave it unchanged.
pub fn last_write_id(item: Option<&Item>) -> Option<&str> {
    text_of(item?, "write_id")
}

/// Makes a charge a compare-and-swap, which fails if the counter has been charged since.
pub fn unless_charged_since(mut charge: Write, write_id: Option<&str>) -> Write {
    let Some(write_id) = write_id else {
        charge.condition.push_str(" AND attribute_not_exists(write_id)");
        return charge;
    };
    charge.condition.push_str(" AND write_id = :previous");
    charge.value(":previous", text(write_id))
}

/// The write fails if a count would go negative, or a refunded window has expired.
pub fn refund(item_key: ItemKey, refunds: &[WindowRefund]) -> Write {
    let mut update = UpdateBuilder::default();
    for &WindowRefund { window, from_window, from_bucket } in refunds {
        if from_window > 0 {
            update.subtract(CounterAttribute::Count(window), from_window.into());
            let (clock, end) =
                (update.name(CounterAttribute::Clock), number(window.end().millis()));
            let end = update.value(end);
            update.require(format!("{clock} < {end}"));
        }
        if from_bucket > 0 {
            update.subtract(CounterAttribute::Total(window.dimension()), from_bucket);
        }
    }
    update.into_write(item_key)
}
