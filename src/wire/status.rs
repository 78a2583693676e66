//! How much of each limit and budget is used.

use secrecy::SecretString;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::expose;
use crate::domain::id::GroupId;
use crate::domain::key::KeyState;
use crate::domain::limits::EffectiveLimit;
use crate::domain::money::{Balance, EffectivePrice};
use crate::domain::prefix::Prefix;
use crate::domain::time::Timestamp;

#[derive(Serialize, ToSchema)]
pub struct StatusRequest {
    #[schema(value_type = String)]
    #[serde(serialize_with = "expose::key")]
    pub key: SecretString,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct KeyStatus {
    pub prefix: Prefix,
    pub name: Option<String>,
    pub group_id: GroupId,
    pub external_entity_id: String,
    pub state: KeyState,
    pub expires_at: Option<Timestamp>,
    /// The slugs that it may call.
    pub models: Vec<String>,
    /// For those of `models` that have one.
    pub prices: Vec<EffectivePrice>,
    /// The key's own, and then each model's, nearest first.
    pub limits: Vec<LimitStatus>,
    /// Nearest first.
    pub budgets: Vec<BudgetStatus>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct LimitStatus {
    /// Null for a key's own limit, which spans all models.
    #[schema(required)]
    pub slug: Option<String>,
    #[serde(flatten)]
    pub effective: EffectiveLimit,
    /// In the current window, including open calls' reservations.
    pub used: u64,
    pub remaining: u64,
    pub reset_at: Timestamp,
    /// Whether it is an ancestor's, and also counts other groups' calls.
    pub pooled: bool,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct BudgetStatus {
    #[serde(flatten)]
    pub balance: Balance,
    /// Whether it is an ancestor's, and also counts other groups' calls.
    pub pooled: bool,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct GroupBudgets {
    /// Nearest first.
    pub items: Vec<Balance>,
}
