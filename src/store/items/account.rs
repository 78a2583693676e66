//! Encodes an account and its updates. `docs/internals/storage.md` lists the attributes.
//!
//! An account is a partition with three kinds of item, each with one kind of writer. Verifies update
//! `holds` with plain writes. Settlements update one of the `spend` shards in their transaction, so
//! they do not conflict with verifies and seldom with each other. Credits update `credits`.

use std::fmt;

use super::format::{self, Format};
use crate::domain::id::Id;
use crate::domain::money::{Account, Amount, BudgetWindow, Credit, Hold, Posting};
use crate::domain::owner::CounterOwner;
use crate::domain::time::Timestamp;
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::item::{Item, ItemKey, number_of, text};
use crate::store::dynamo::update_builder::UpdateBuilder;
use crate::store::dynamo::write::Write;

const HOLDS: &str = "holds";
/// An expired sum is kept this long, for instances whose clocks are behind.
const SKEW_SECONDS: i64 = 5 * 60;
/// An item gets a write of its own to remove expired sums once it has this many.
const MIN_EXPIRED_WORTH_A_WRITE: usize = 6;
/// Bounds the size of an update expression. Later writes remove the rest.
const MAX_EXPIRED_REMOVED: usize = 32;

/// The name of an attribute that holds a sum, in nanos.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Sum {
    /// `held:all`
    CumulativeHeld,
    /// `held:1893499200`, with the expiry time in seconds
    Held(Timestamp),
    /// `released:1893499200`
    Released(Timestamp),
    /// `spent:MONTH:720`, with the window's number
    Spent(BudgetWindow),
    /// `credits:TOTAL:0`
    Credits(BudgetWindow),
}

impl Sum {
    fn parse(name: &str) -> Option<Self> {
        let (kind, rest) = name.split_once(':')?;
        let expiry = || Some(Timestamp::from_millis(rest.parse::<i64>().ok()?.checked_mul(1000)?));
        let window = || {
            let (unit, number) = rest.split_once(':')?;
            Some(BudgetWindow { unit: unit.parse().ok()?, number: number.parse().ok()? })
        };
        match kind {
            "held" if rest == "all" => Some(Self::CumulativeHeld),
            "held" => expiry().map(Self::Held),
            "released" => expiry().map(Self::Released),
            "spent" => window().map(Self::Spent),
            "credits" => window().map(Self::Credits),
            _ => None,
        }
    }

    fn is_expired(self, now: Timestamp) -> bool {
        let end = match self {
            Self::CumulativeHeld => None,
            Self::Held(expiry) | Self::Released(expiry) => Some(expiry),
            Self::Spent(window) | Self::Credits(window) => window.end(),
        };
        end.is_some_and(|end| end.plus_seconds(SKEW_SECONDS) <= now)
    }
}

impl fmt::Display for Sum {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::CumulativeHeld => f.write_str("held:all"),
            Self::Held(expiry) => write!(f, "held:{}", expiry.seconds()),
            Self::Released(expiry) => write!(f, "released:{}", expiry.seconds()),
            Self::Spent(BudgetWindow { unit, number }) => write!(f, "spent:{unit}:{number}"),
            Self::Credits(BudgetWindow { unit, number }) => write!(f, "credits:{unit}:{number}"),
        }
    }
}

/// Adds up the partition's items. An empty partition is an unused account.
pub fn decode(items: &[Item]) -> Result<Account, StoreError> {
    let mut account = Account::default();
    for item in items {
        format::check(item)?;
        for name in item.keys().filter(|name| name.contains(':')) {
            let (sum, nanos) = Sum::parse(name)
                .zip(number_of(item, name))
                .ok_or_else(|| StoreError::Corrupt(format!("an account's {name}")))?;
            *match sum {
                Sum::CumulativeHeld => &mut account.cumulative_held,
                Sum::Held(expiry) => account.held.entry(expiry).or_default(),
                Sum::Released(expiry) => account.released.entry(expiry).or_default(),
                Sum::Spent(window) => account.spent.entry(window).or_default(),
                Sum::Credits(window) => account.credits.entry(window).or_default(),
            } += Amount::from_nanos(nanos);
        }
    }
    Ok(account)
}

fn item_key(workspace: &Id, owner: &CounterOwner, sk: impl ToString) -> ItemKey {
    ItemKey { pk: ItemKey::account(workspace, owner), sk: sk.to_string() }
}

fn is_holds_item(item: &Item) -> bool {
    ItemKey::of(item).is_some_and(|item_key| item_key.sk == HOLDS)
}

fn expired_sums(item: &Item, now: Timestamp) -> Vec<Sum> {
    let sums = item.keys().filter_map(|name| Sum::parse(name));
    sums.filter(|sum| sum.is_expired(now)).take(MAX_EXPIRED_REMOVED).collect()
}

/// Places `hold` unless the cumulative total has passed `ceiling`, and removes the expired holds in
/// `items`. If the response is lost, `id` keeps the SDK's retry from holding twice, unless another
/// call has written in between.
pub fn place_hold(
    (workspace, owner): (&Id, &CounterOwner),
    items: &[Item],
    hold: Hold,
    ceiling: Amount,
    id: &Id,
    now: Timestamp,
) -> Write {
    let mut update = UpdateBuilder::default();
    update.set("format", Format::V1.value());
    update.set("write_id", text(id));
    let id = update.value(text(id));
    update.require(format!("(attribute_not_exists(pk) OR write_id <> {id})"));
    update.add(Sum::CumulativeHeld, hold.amount.nanos(), Some(ceiling.nanos()));
    update.add(Sum::Held(hold.expires_at), hold.amount.nanos(), None);
    for item in items.iter().filter(|item| is_holds_item(item)) {
        expired_sums(item, now).into_iter().for_each(|sum| update.remove(sum));
    }
    update.into_write(item_key(workspace, owner, HOLDS))
}

/// Reverses [`place_hold`] for a call that was then rejected. The cumulative total stays.
pub fn cancel_hold(workspace: &Id, owner: &CounterOwner, hold: Hold) -> Write {
    let mut update = UpdateBuilder::default();
    update.subtract(Sum::Held(hold.expires_at), hold.amount.nanos());
    update.into_write(item_key(workspace, owner, HOLDS))
}

/// It belongs in the transaction that writes the call's event.
pub fn post(workspace: &Id, shard: u8, posting: &Posting) -> Write {
    let spent = posting.spent.iter().map(|&(window, cost)| (Sum::Spent(window), cost));
    let released = posting.released.map(|hold| (Sum::Released(hold.expires_at), hold.amount));
    add(item_key(workspace, &posting.owner, format!("spend#{shard}")), spent.chain(released))
}

/// It belongs in the transaction that writes the credit's record.
pub fn add_credit(workspace: &Id, credit: &Credit) -> Write {
    let sum = Sum::Credits(credit.unit.window_at(credit.created_at));
    add(item_key(workspace, &credit.target.owner(), "credits"), [(sum, credit.amount)])
}

fn add(item_key: ItemKey, amounts: impl IntoIterator<Item = (Sum, Amount)>) -> Write {
    let mut update = UpdateBuilder::default();
    update.set("format", Format::V1.value());
    for (sum, amount) in amounts {
        update.add(sum, amount.nanos(), None);
    }
    format::unless_newer_format(update.into_write(item_key))
}

/// Removes the expired sums from one item that has many. Transactions write without reading first,
/// so they cannot do this themselves.
pub fn compact(items: &[Item], now: Timestamp) -> Option<Write> {
    let candidates = items.iter().filter(|item| !is_holds_item(item));
    let (item, expired) = candidates
        .map(|item| (item, expired_sums(item, now)))
        .find(|(_, expired)| expired.len() >= MIN_EXPIRED_WORTH_A_WRITE)?;
    let mut update = UpdateBuilder::default();
    expired.into_iter().for_each(|sum| update.remove(sum));
    update.require("attribute_exists(pk)".to_owned());
    Some(update.into_write(ItemKey::of(item)?))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::domain::money::BudgetUnit;

    #[test]
    fn attribute_names_are_part_of_the_stored_format() {
        let time = Timestamp::parse("2030-01-01T12:00:00Z").unwrap();
        let cases = [
            (Sum::CumulativeHeld, "held:all"),
            (Sum::Held(time), "held:1893499200"),
            (Sum::Released(time), "released:1893499200"),
            (Sum::Spent(BudgetUnit::Day.window_at(time)), "spent:DAY:21915"),
            (Sum::Spent(BudgetUnit::Month.window_at(time)), "spent:MONTH:720"),
            (Sum::Credits(BudgetUnit::Total.window_at(time)), "credits:TOTAL:0"),
        ];
        for (sum, name) in cases {
            assert_eq!((sum.to_string().as_str(), Sum::parse(name)), (name, Some(sum)));
        }
    }
}
