//! Ledger events and daily totals as items.
//!
//! One partition takes 500 transactional writes a second, and DynamoDB cannot split one whose sort
//! key only increases. So a workspace's events and totals use write sharding over a fixed number of
//! partition keys, and readers merge the shards.

use serde::{Deserialize, Serialize};

use super::format::{self, Format};
use crate::domain::id::{GroupId, Id};
use crate::domain::ledger::{DailyTotal, EVENT_RETENTION_SECONDS, LedgerEvent};
use crate::domain::money::Amount;
use crate::domain::prefix::Prefix;
use crate::domain::secret::sha256_hex;
use crate::domain::time::{Date, Timestamp};
use crate::domain::usage::TokenUsage;
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::item::{Item, ItemKey, number, number_of, text};
use crate::store::dynamo::update_builder::UpdateBuilder;
use crate::store::dynamo::write::Write;

/// Enough for 8,000 calls a second. It is part of the stored format, since readers query only
/// these.
pub const SHARDS: u8 = 16;

pub fn events_shard(workspace: &Id, shard: u8) -> String {
    format!("events#{workspace}#{shard}")
}

pub fn totals_shard(workspace: &Id, shard: u8) -> String {
    format!("totals#{workspace}#{shard}")
}

/// The sort key prefix of this millisecond's events.
pub fn event_key_prefix(time: Timestamp) -> String {
    format!("{:015}", time.millis())
}

/// The sort key prefix of this month's totals. With a group it also covers the descendants, whose
/// ids start with the group's.
pub fn total_key_prefix(month: &str, group: Option<&GroupId>) -> String {
    format!("{month}#{}", group.map_or("", GroupId::as_str))
}

#[derive(Serialize, Deserialize)]
struct EventItem {
    id: String,
    recorded_at: Timestamp,
    request_id: String,
    model: String,
    group_id: GroupId,
    external_entity_id: String,
    prefix: Prefix,
    tokens: StoredTokens,
    estimated: bool,
    cost: Option<Amount>,
}

#[derive(Serialize, Deserialize)]
struct StoredTokens {
    input: u64,
    cached: u64,
    /// Absent before 0.4.
    #[serde(default)]
    cache_write: u64,
    output: u64,
}

impl From<&LedgerEvent> for EventItem {
    fn from(event: &LedgerEvent) -> Self {
        let TokenUsage { input, cached, cache_write, output, estimated } = event.usage;
        Self {
            id: event.id.clone(),
            recorded_at: event.recorded_at,
            request_id: event.request_id.clone(),
            model: event.model.clone(),
            group_id: event.group_id.clone(),
            external_entity_id: event.external_entity_id.clone(),
            prefix: event.prefix.clone(),
            tokens: StoredTokens { input, cached, cache_write, output },
            estimated,
            cost: event.cost,
        }
    }
}

pub fn decode_event(item: Item) -> Result<LedgerEvent, StoreError> {
    let stored: EventItem = format::decode(item)?;
    let StoredTokens { input, cached, cache_write, output } = stored.tokens;
    Ok(LedgerEvent {
        id: stored.id,
        recorded_at: stored.recorded_at,
        request_id: stored.request_id,
        model: stored.model,
        group_id: stored.group_id,
        external_entity_id: stored.external_entity_id,
        prefix: stored.prefix,
        usage: TokenUsage { input, cached, cache_write, output, estimated: stored.estimated },
        cost: stored.cost,
    })
}

/// The event, and the addition to its day's total. They belong in one transaction.
pub fn record(workspace: &Id, shard: u8, event: &LedgerEvent) -> Result<[Write; 2], StoreError> {
    let sk = format!("{}#{}", event_key_prefix(event.recorded_at), event.id);
    let item_key = ItemKey { pk: events_shard(workspace, shard), sk };
    let mut item = format::encode(item_key, Format::V1, &EventItem::from(event))?;
    // One extra second, so that an event is never deleted while it is still listable.
    item.insert(
        "ttl".to_owned(),
        number(event.recorded_at.seconds() + EVENT_RETENTION_SECONDS + 1),
    );
    Ok([Write::create(item), format::unless_newer_format(add_to_total(workspace, shard, event))])
}

fn add_to_total(workspace: &Id, shard: u8, event: &LedgerEvent) -> Write {
    let (date, mut update) = (Date::of(event.recorded_at), UpdateBuilder::default());
    update.set("format", Format::V1.value());
    update.set("date", text(date));
    update.set("group_id", text(&event.group_id));
    update.set("external_entity_id", text(&event.external_entity_id));
    update.set("prefix", text(event.prefix.as_str()));
    update.set("model", text(&event.model));
    update.add("requests", 1, None);
    update.add("estimated_requests", event.usage.estimated, None);
    update.add("input_tokens", event.usage.input, None);
    update.add("cached_tokens", event.usage.cached, None);
    update.add("cache_write_tokens", event.usage.cache_write, None);
    update.add("output_tokens", event.usage.output, None);
    update.add("total_tokens", event.usage.total(), None);
    if let Some(cost) = event.cost {
        // 0.3 adds to the same totals, so it is the priced calls that are counted.
        update.add("priced_requests", 1, None);
        update.add("cost_nanos", cost.nanos(), None);
    }
    // Including the shard makes the sort key unique across shards, so it can serve as a cursor.
    let (start, model) =
        (total_key_prefix(&date.month(), Some(&event.group_id)), sha256_hex(&event.model));
    let sk = format!("{start}#{date}#{model}#{shard}#{}", event.prefix.as_str());
    update.into_write(ItemKey { pk: totals_shard(workspace, shard), sk })
}

/// Sums can exceed 64 bits, which `serde_dynamo` cannot read.
pub fn decode_total(item: Item) -> Result<DailyTotal, StoreError> {
    let sum = |name| {
        let sum = number_of(&item, name).and_then(|sum| u128::try_from(sum).ok());
        sum.ok_or_else(|| StoreError::Corrupt(format!("a total's {name}")))
    };
    // A total lacks these sums if only 0.3 has written it, or no call had a price.
    let optional_sum = |name| item.get(name).map_or(Ok(0), |_| sum(name));
    let TotalLabels { date, group_id, external_entity_id, prefix, model } =
        format::decode(item.clone())?;
    Ok(DailyTotal {
        date,
        group_id,
        external_entity_id,
        prefix,
        model,
        requests: sum("requests")?,
        estimated_requests: sum("estimated_requests")?,
        input_tokens: sum("input_tokens")?,
        cached_tokens: sum("cached_tokens")?,
        cache_write_tokens: optional_sum("cache_write_tokens")?,
        output_tokens: sum("output_tokens")?,
        total_tokens: sum("total_tokens")?,
        cost: Amount::from_nanos(optional_sum("cost_nanos")?.cast_signed()),
        unpriced_requests: Some(sum("requests")?.saturating_sub(optional_sum("priced_requests")?)),
    })
}

#[derive(Deserialize)]
struct TotalLabels {
    date: Date,
    group_id: GroupId,
    external_entity_id: String,
    prefix: Prefix,
    model: String,
}
