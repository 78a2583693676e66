//! A report of one call's tokens, and a group's current usage against its limits.

use std::collections::BTreeMap;

use secrecy::SecretString;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::expose;
use crate::domain::limits::{LimitType, Unit};
use crate::domain::prefix::Prefix;
use crate::domain::time::Timestamp;
use crate::domain::usage::{ReportedUsage, TokenUsage};

#[derive(Serialize, ToSchema)]
pub struct UsageReport {
    /// Required, unless the report has `prefix` and `reservation`.
    #[schema(value_type = Option<String>)]
    #[serde(serialize_with = "expose::optional_key", skip_serializing_if = "Option::is_none")]
    pub key: Option<SecretString>,
    /// The verdict's `prefix`. With a reservation it can replace `key`, so that a gateway need not
    /// store the key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prefix: Option<Prefix>,
    pub model: String,
    /// With a reservation, the call's total. Otherwise, the tokens that verify did not already
    /// charge.
    pub tokens: u64,
    /// The idempotency key if there is no reservation: a duplicate for the same key and model
    /// within 24 hours is ignored.
    #[schema(min_length = 1, max_length = 255)]
    pub request_id: String,
    /// From the verdict. Only the difference is then charged or refunded.
    pub reservation: Option<String>,
    /// For the usage ledger. Without this and `output_tokens`, `tokens` is recorded as input.
    pub input_tokens: Option<u64>,
    pub output_tokens: Option<u64>,
    /// Included in `input_tokens`.
    pub cached_tokens: Option<u64>,
    /// Tokens written to the prompt cache. Included in `input_tokens`, and not in `cached_tokens`.
    pub cache_write_tokens: Option<u64>,
    /// Whether the tokens are an estimate, and not the model server's own count.
    #[schema(required = false, default = false)]
    pub estimated: bool,
    /// Records the call even if it used no tokens, so that it pays a `per_request` price.
    #[schema(required = false, default = false)]
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub served: bool,
}

impl UsageReport {
    /// A report by `key` if there is one, since 0.3 accepts no other, and otherwise by `prefix`.
    pub fn new(
        key: Option<SecretString>,
        prefix: &Prefix,
        model: String,
        request_id: String,
        reservation: Option<String>,
        usage: TokenUsage,
    ) -> Self {
        Self {
            prefix: key.is_none().then(|| prefix.clone()),
            key,
            model,
            request_id,
            reservation,
            tokens: usage.total(),
            input_tokens: Some(usage.input),
            output_tokens: Some(usage.output),
            cached_tokens: Some(usage.cached),
            cache_write_tokens: Some(usage.cache_write),
            estimated: usage.estimated,
            served: false,
        }
    }

    pub fn reported(&self) -> ReportedUsage {
        ReportedUsage {
            input: self.input_tokens,
            cached: self.cached_tokens,
            cache_write: self.cache_write_tokens,
            output: self.output_tokens,
            estimated: self.estimated,
        }
    }
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct GroupUsage {
    /// The group's external id.
    pub customer_id: String,
    /// By slug, for those with an effective usage limit.
    pub usage: BTreeMap<String, Vec<LimitUsage>>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct LimitUsage {
    #[serde(rename = "type")]
    pub kind: LimitType,
    pub unit: Unit,
    pub threshold: u64,
    /// Null until the window's first call, as is `reset_at`.
    pub current_usage: Option<u64>,
    pub reset_at: Option<Timestamp>,
}
