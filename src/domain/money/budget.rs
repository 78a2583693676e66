//! A budget: how much a group or key may spend, and over which period.

use serde::{Deserialize, Serialize};
use strum::{Display, EnumString};
use utoipa::ToSchema;

use super::amount::Amount;
use crate::domain::id::GroupId;
use crate::domain::json::{Field, InvalidInput};
use crate::domain::owner::CounterOwner;
use crate::domain::prefix::Prefix;
use crate::domain::time::Timestamp;

const MILLIS_PER_DAY: i64 = 24 * 60 * 60 * 1000;

/// A UTC day, a UTC calendar month, or all time.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Display,
    EnumString,
    Serialize,
    Deserialize,
    ToSchema,
)]
#[serde(rename_all = "UPPERCASE")]
#[strum(serialize_all = "UPPERCASE")]
pub enum BudgetUnit {
    Day,
    Month,
    Total,
}

/// A cap on spend across all models.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Budget {
    pub unit: BudgetUnit,
    /// Credits add to it.
    pub amount: Amount,
}

/// A budget in force, and the group that declares it.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct EffectiveBudget {
    #[serde(flatten)]
    pub budget: Budget,
    pub source_group: GroupId,
    /// For a key's own budget, its prefix. `source_group` is then the key's group.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub source_key: Option<Prefix>,
    /// If `source_group` is a plan, the group that follows it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub follower_group: Option<GroupId>,
}

impl EffectiveBudget {
    /// The group of the key's own hierarchy that has it, directly or through a plan.
    pub fn declared_by(&self) -> &GroupId {
        self.follower_group.as_ref().unwrap_or(&self.source_group)
    }
}

/// One level of the hierarchy: the budgets that share an account.
#[derive(Clone, Debug)]
pub struct BudgetLevel {
    pub owner: CounterOwner,
    pub budgets: Vec<EffectiveBudget>,
}

/// One day or month, numbered from 1970, or the single window of `TOTAL`. Each window has its own
/// sums, so nothing is ever reset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BudgetWindow {
    pub unit: BudgetUnit,
    pub number: i64,
}

impl BudgetUnit {
    pub fn parse(field: Field) -> Result<Self, InvalidInput> {
        field.one_of(&[Self::Day, Self::Month, Self::Total])
    }

    pub fn window_at(self, time: Timestamp) -> BudgetWindow {
        let number = match self {
            Self::Day => time.millis() / MILLIS_PER_DAY,
            Self::Month => time.month_number(),
            Self::Total => 0,
        };
        BudgetWindow { unit: self, number }
    }
}

impl BudgetWindow {
    /// The exclusive end. `None` for `TOTAL`.
    pub fn end(self) -> Option<Timestamp> {
        match self.unit {
            BudgetUnit::Day => Some(Timestamp::from_millis((self.number + 1) * MILLIS_PER_DAY)),
            BudgetUnit::Month => Some(Timestamp::start_of_month(self.number + 1)),
            BudgetUnit::Total => None,
        }
    }
}

impl Budget {
    pub fn parse_list(field: Field) -> Result<Vec<Self>, InvalidInput> {
        let mut budgets: Vec<Self> = Vec::new();
        for element in field.array()? {
            let mut fields = element.object()?;
            let unit = BudgetUnit::parse(fields.field("unit"))?;
            if budgets.iter().any(|earlier| earlier.unit == unit) {
                return Err(InvalidInput(format!("budgets may contain only one {unit} budget")));
            }
            budgets
                .push(Self { unit, amount: Amount::parse_non_negative(fields.field("amount"))? });
        }
        Ok(budgets)
    }
}

impl BudgetLevel {
    pub fn units(&self) -> impl Iterator<Item = BudgetUnit> {
        self.budgets.iter().map(|effective| effective.budget.unit)
    }
}
