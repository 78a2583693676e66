//! A counter as an item, and the updates that change it. `docs/storage.md` names its attributes.

use aws_sdk_dynamodb::types::AttributeValue;

use crate::domain::id::Id;
use crate::domain::meter::bucket::Mark;
use crate::domain::meter::counter::{Charge, Counter, Refund};
use crate::domain::meter::window::Window;
use crate::domain::timestamp::Timestamp;
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::write::Write;
use crate::store::items::address::{self as item, Address, FORMAT, Item, number, text};

/// No window or debt that still matters is this old, so it makes no difference when TTL runs.
const KEEP_SECONDS: i64 = 2 * 24 * 60 * 60;

fn attribute(window: Window, part: impl std::fmt::Display) -> String {
    format!("{}:{}:{part}", window.kind, window.unit)
}

fn count(window: Window) -> String {
    attribute(window, window.number)
}

fn last_call(window: Window) -> String {
    count(window) + ":last"
}

fn mark(window: Window, time: Timestamp) -> String {
    attribute(window, format!("at{}", time.millis()))
}

pub fn decode(item: Option<&Item>) -> Result<Counter, StoreError> {
    let mut counter = Counter::default();
    let Some(item) = item else { return Ok(counter) };
    item::check_format(item)?;
    for (name, value) in item.iter().filter(|(name, _)| *name == "clock" || name.contains(':')) {
        read_attribute(&mut counter, name, value)
            .ok_or_else(|| StoreError::Unreadable(format!("a counter's {name}")))?;
    }
    Ok(counter)
}

fn read_attribute(counter: &mut Counter, name: &str, value: &AttributeValue) -> Option<()> {
    let whole = || value.as_n().ok()?.parse::<i128>().ok();
    let time = || Some(Timestamp::from_millis(whole()?.try_into().ok()?));
    let Some((kind, rest)) = name.split_once(':') else {
        counter.clock = counter.clock.max(time()?);
        return Some(());
    };
    let (unit, part) = rest.split_once(':')?;
    let (kind, unit) = (kind.parse().ok()?, unit.parse().ok()?);
    if part == "total" {
        counter.buckets.entry((kind, unit)).or_default().total = whole()?;
    } else if let Some(millis) = part.strip_prefix("at") {
        let (drained, rate) = value.as_s().ok()?.split_once('/')?;
        let mark = Mark { drained: drained.parse().ok()?, rate: rate.parse().ok()? };
        let marked_at = Timestamp::from_millis(millis.parse().ok()?);
        // Within a second, a slow writer can set the clock back.
        counter.clock = counter.clock.max(marked_at);
        counter.buckets.entry((kind, unit)).or_default().marks.insert(marked_at, mark);
    } else {
        let number = part.trim_end_matches(":last").parse().ok()?;
        let tally = counter.tallies.entry(Window { kind, unit, number }).or_default();
        if part.ends_with(":last") {
            tally.last_call = time()?;
        } else {
            // Format 1's release can refund to a finished window after its count was removed.
            tally.count = whole()?.try_into().unwrap_or(0);
        }
    }
    Some(())
}

/// An update's clauses, with a placeholder for each name and value.
#[derive(Default)]
struct Expression {
    set: Vec<String>,
    add: Vec<String>,
    remove: Vec<String>,
    conditions: Vec<String>,
    names: Vec<String>,
    values: Vec<AttributeValue>,
}

impl Expression {
    fn name(&mut self, attribute: impl Into<String>) -> String {
        self.names.push(attribute.into());
        format!("#n{}", self.names.len())
    }

    fn value(&mut self, value: AttributeValue) -> String {
        self.values.push(value);
        format!(":v{}", self.values.len())
    }

    fn set(&mut self, attribute: impl Into<String>, value: AttributeValue) {
        let clause = format!("{} = {}", self.name(attribute), self.value(value));
        self.set.push(clause);
    }

    fn remove(&mut self, attribute: String) {
        let name = self.name(attribute);
        self.remove.push(name);
    }

    fn add(&mut self, attribute: String, amount: u64, ceiling: Option<i128>) {
        let (name, amount) = (self.name(attribute), self.value(number(amount)));
        self.add.push(format!("{name} {amount}"));
        if let Some(ceiling) = ceiling {
            let ceiling = self.value(number(ceiling));
            self.conditions.push(format!("(attribute_not_exists({name}) OR {name} <= {ceiling})"));
        }
    }

    fn subtract(&mut self, attribute: String, amount: i128) {
        let (name, less, least) =
            (self.name(attribute), self.value(number(-amount)), self.value(number(amount)));
        self.add.push(format!("{name} {less}"));
        self.conditions.push(format!("{name} >= {least}"));
    }

    fn into_write(self, address: Address) -> Write {
        let clauses = [("SET", self.set), ("ADD", self.add), ("REMOVE", self.remove)];
        let clauses = clauses.iter().filter(|(_, actions)| !actions.is_empty());
        let update: Vec<String> =
            clauses.map(|(verb, actions)| format!("{verb} {}", actions.join(", "))).collect();
        let mut write = Write::update(address, &update.join(" "), &self.conditions.join(" AND "));
        for (name, number) in self.names.iter().zip(1..) {
            write = write.name(&format!("#n{number}"), name);
        }
        for (value, number) in self.values.into_iter().zip(1..) {
            write = write.value(&format!(":v{number}"), value);
        }
        write
    }
}

/// `write_id` stops a retry from counting twice, unless another call wrote in between.
pub fn charge(address: Address, charge: &Charge, id: &Id) -> Write {
    let (mut update, time) = (Expression::default(), charge.time);
    update.set("format", number(FORMAT));
    update.set("clock", number(time.millis()));
    update.set("ttl", number(time.seconds() + KEEP_SECONDS));
    update.set("write_id", text(id));
    let (clock, next_second) =
        (update.name("clock"), update.value(number((time.seconds() + 1) * 1000)));
    let id = update.value(text(id));
    update.conditions.push(format!(
        "(attribute_not_exists(pk) OR ({clock} < {next_second} AND write_id <> {id}))"
    ));

    for part in &charge.parts {
        update.add(count(part.window), part.amount, part.ceiling);
        let Some(pour) = &part.pour else { continue };
        update.set(last_call(part.window), number(time.millis()));
        update.add(attribute(part.window, "total"), part.amount, pour.ceiling);
        update.set(
            mark(part.window, time),
            text(format!("{}/{}", pour.mark.drained, pour.mark.rate)),
        );
        for &older in &pour.replaces {
            update.remove(mark(part.window, older));
        }
    }
    for &window in &charge.finished {
        update.remove(count(window));
        update.remove(last_call(window));
    }
    update.into_write(address).returning_the_item()
}

/// It fails if a count would fall below zero, or a window has ended.
pub fn refund(address: Address, refunds: &[Refund]) -> Write {
    let mut update = Expression::default();
    for &Refund { window, from_window, from_bucket } in refunds {
        update.subtract(count(window), from_window.into());
        if from_bucket > 0 {
            update.subtract(attribute(window, "total"), from_bucket);
        }
        let condition =
            format!("{} < {}", update.name("clock"), update.value(number(window.end().millis())));
        update.conditions.push(condition);
    }
    update.into_write(address)
}
