//! The usage ledger: events in Baseten's format, and daily totals.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::page::Pagination;
use crate::domain::id::GroupId;
use crate::domain::ledger::LedgerEvent;
use crate::domain::money::Amount;
use crate::domain::prefix::Prefix;
use crate::domain::time::{Date, Timestamp};

#[derive(Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct EventQuery {
    /// Inclusive. Required without a cursor.
    #[param(required = false)]
    pub start_time: Timestamp,
    /// Exclusive. Defaults to now.
    pub end_time: Option<Timestamp>,
    #[param(required = false, minimum = 1, maximum = 1000, default = 100)]
    pub limit: usize,
    /// Filters by key prefix. May be repeated. An empty value is ignored.
    #[param(required = false)]
    pub api_keys: Vec<String>,
    /// Filters by the group's external id. May be repeated. An empty value is ignored.
    #[param(required = false)]
    pub external_entity_ids: Vec<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct EventPage {
    pub items: Vec<UsageEvent>,
    pub pagination: Pagination,
    /// The end of this listing's range. Once the last page is read, no earlier event can still
    /// appear.
    pub complete_until: Timestamp,
}

#[derive(Clone, Copy, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum EventType {
    ApiBillingUsage,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct UsageEvent {
    #[serde(rename = "type")]
    pub kind: EventType,
    /// Unique to this event, and stable across listings.
    pub idempotency_key: String,
    /// When the call was recorded.
    pub timestamp: Timestamp,
    pub request_id: String,
    pub model_slug: String,
    pub external_entity_id: String,
    pub api_key_prefix: Prefix,
    pub tokens: EventTokens,
    pub group_id: GroupId,
    pub total_tokens: u64,
    pub estimated: bool,
    /// Null if the model had no price.
    #[schema(required)]
    pub cost: Option<Amount>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct EventTokens {
    pub input_tokens: u64,
    pub output_tokens: u64,
    /// Included in `inputTokens`.
    pub cached_input_tokens: u64,
    /// Included in `inputTokens`, and not in `cachedInputTokens`.
    #[serde(default)]
    #[schema(required)]
    pub cache_write_tokens: u64,
}

impl From<LedgerEvent> for UsageEvent {
    fn from(event: LedgerEvent) -> Self {
        Self {
            kind: EventType::ApiBillingUsage,
            idempotency_key: event.id,
            timestamp: event.recorded_at,
            request_id: event.request_id,
            model_slug: event.model,
            external_entity_id: event.external_entity_id,
            api_key_prefix: event.prefix,
            tokens: EventTokens {
                input_tokens: event.usage.input,
                output_tokens: event.usage.output,
                cached_input_tokens: event.usage.cached,
                cache_write_tokens: event.usage.cache_write,
            },
            group_id: event.group_id,
            total_tokens: event.usage.total(),
            estimated: event.usage.estimated,
            cost: event.cost,
        }
    }
}

/// The longest range of a [`TotalQuery`].
pub const MAX_DAYS: i64 = 366;

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub struct TotalQuery {
    /// Inclusive, in UTC.
    pub start_date: Date,
    /// Exclusive, and at most 366 days later.
    pub end_date: Date,
    /// Only this group and its descendants, deleted or not.
    pub group_id: Option<GroupId>,
}
