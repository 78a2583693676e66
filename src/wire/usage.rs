//! A group's usage so far today.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::domain::group::{LimitType, Unit};
use crate::domain::timestamp::Timestamp;

#[derive(Serialize, Deserialize, ToSchema)]
pub struct GroupUsage {
    /// The group's external id.
    pub customer_id: String,
    /// By slug, for those with a usage limit in force.
    pub usage: BTreeMap<String, Vec<LimitUsage>>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct LimitUsage {
    #[serde(rename = "type")]
    pub kind: LimitType,
    pub unit: Unit,
    pub threshold: u64,
    /// Null until the day's first call, as is `reset_at`.
    pub current_usage: Option<u64>,
    pub reset_at: Option<Timestamp>,
}
