//! A credit: money that is added to one budget, such as a payment or a correction.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::amount::Amount;
use super::budget::BudgetUnit;
use crate::domain::id::GroupId;
use crate::domain::owner::CounterOwner;
use crate::domain::prefix::Prefix;
use crate::domain::time::Timestamp;

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct Credit {
    /// The caller's idempotency key.
    pub id: String,
    pub amount: Amount,
    pub unit: BudgetUnit,
    #[serde(flatten)]
    pub target: CreditTarget,
    pub note: Option<String>,
    pub created_at: Timestamp,
}

/// The group or key whose budget a credit adds to.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub enum CreditTarget {
    #[serde(rename = "group_id")]
    Group(GroupId),
    #[serde(rename = "prefix")]
    Key(Prefix),
}

impl CreditTarget {
    pub fn owner(&self) -> CounterOwner {
        match self {
            Self::Group(id) => CounterOwner::Group(id.clone()),
            Self::Key(prefix) => CounterOwner::key(prefix),
        }
    }
}

impl Credit {
    /// Whether a request with the same id is a retry of this credit. The note may differ.
    pub fn is_same_as(&self, other: &Self) -> bool {
        (self.amount, self.unit, &self.target) == (other.amount, other.unit, &other.target)
    }
}
