//! A counter as an item, and the updates that change it. `docs/storage.md` names its attributes.

use aws_sdk_dynamodb::types::AttributeValue;

use super::counter_attribute::{self as names, Name};
use super::format::{self, Format};
use super::legacy;
use crate::domain::id::Id;
use crate::domain::limits::{Charge, Counter, Mark, Refund};
use crate::domain::time::Timestamp;
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::item::{Address, Item, number, text};
use crate::store::dynamo::update_builder::Expression;
use crate::store::dynamo::write::Write;

/// A counter is kept this long past the end of the month of its last write. No window or debt lasts
/// that long, so it makes no difference when TTL runs. That goes for one without a monthly limit too,
/// which may hold a month's count from before the limit was removed, or get one at any moment.
const KEEP_SECONDS: i64 = 2 * 24 * 60 * 60;

/// No item is a counter that nothing has been spent from.
pub fn decode(item: Option<&Item>) -> Result<Counter, StoreError> {
    let mut counter = Counter::default();
    let Some(item) = item else { return Ok(counter) };
    format::check(item)?;
    for (name, value) in item.iter().filter(|(name, _)| names::holds_state(name)) {
        read_attribute(&mut counter, name, value)
            .ok_or_else(|| StoreError::Unreadable(format!("a counter's {name}")))?;
    }
    Ok(counter)
}

fn read_attribute(counter: &mut Counter, name: &str, value: &AttributeValue) -> Option<()> {
    let whole = || value.as_n().ok()?.parse::<i128>().ok();
    match Name::parse(name)? {
        Name::Clock => {
            counter.clock = counter.clock.max(Timestamp::from_millis(whole()?.try_into().ok()?));
        }
        Name::Count(window) => {
            counter.counts.insert(window, legacy::count_from(whole()?));
        }
        Name::LastCall(_) => {}
        Name::Total(measure) => counter.buckets.entry(measure).or_default().total = whole()?,
        Name::Mark(measure, marked_at) => {
            let (drained, rate) = value.as_s().ok()?.split_once('/')?;
            let mark = Mark { drained: drained.parse().ok()?, rate: rate.parse().ok()? };
            // Within a second, a slow writer can set `clock` back, but it removes no later mark.
            counter.clock = counter.clock.max(marked_at);
            counter.buckets.entry(measure).or_default().marks.insert(marked_at, mark);
        }
    }
    Some(())
}

/// If the reply is lost, `id` stops the SDK's retry from counting twice, unless another call has
/// written in between.
pub fn charge(address: Address, charge: &Charge, id: &Id) -> Write {
    let (mut update, time) = (Expression::default(), charge.time);
    update.set("format", Format::Plain.value());
    update.set(Name::Clock, number(time.millis()));
    let month_end = Timestamp::start_of_month(time.month_number() + 1);
    update.set("ttl", number(month_end.seconds() + KEEP_SECONDS));
    update.set("write_id", text(id));
    let clock = update.name(Name::Clock);
    let (too_late, id) =
        (update.value(number(charge.expires_at().millis())), update.value(text(id)));
    update.require(format!(
        "(attribute_not_exists(pk) OR ({clock} < {too_late} AND write_id <> {id}))"
    ));

    for part in &charge.parts {
        update.add(Name::Count(part.window), part.amount, part.ceiling);
        let Some(pour) = &part.pour else { continue };
        let measure = part.window.measure();
        update.add(Name::Total(measure), part.amount, pour.ceiling);
        let Mark { drained, rate } = pour.mark;
        update.set(Name::Mark(measure, time), text(format!("{drained}/{rate}")));
        for &older in &pour.replaces {
            update.remove(Name::Mark(measure, older));
        }
        legacy::note_call(&mut update, part.window, time);
    }
    for &window in charge.ended.iter().filter(|&&window| !legacy::still_needs(window, time)) {
        update.remove(Name::Count(window));
        update.remove(Name::LastCall(window));
    }
    update.into_write(address).returning_the_item()
}

/// It fails if a count would fall below zero, or a window that gets tokens back has ended.
pub fn refund(address: Address, refunds: &[Refund]) -> Write {
    let mut update = Expression::default();
    for &Refund { window, from_window, from_bucket } in refunds {
        if from_window > 0 {
            update.subtract(Name::Count(window), from_window.into());
            let (clock, end) = (update.name(Name::Clock), number(window.end().millis()));
            let end = update.value(end);
            update.require(format!("{clock} < {end}"));
        }
        if from_bucket > 0 {
            update.subtract(Name::Total(window.measure()), from_bucket);
        }
    }
    update.into_write(address)
}
