//! A key's own models, limits and budgets, which narrow those of its group.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::domain::group::MAX_MODELS;
use crate::domain::json::{Field, InvalidInput, Object};
use crate::domain::limits::{Limit, Unit};
use crate::domain::money::Budget;
use crate::domain::text::MAX_TEXT_LENGTH;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct Restrictions {
    /// The key may call only these of its group's models. Null allows all of them.
    #[schema(min_items = 1, max_items = 200)]
    pub allowed_models: Option<Vec<String>>,
    /// Counted across all of this key's models, in addition to its group's limits.
    pub rate_limits: Vec<Limit>,
    /// Counted in the same way as `rate_limits`.
    pub usage_limits: Vec<Limit>,
    /// At most one per unit. They apply in addition to its group's budgets.
    pub budgets: Vec<Budget>,
}

impl Restrictions {
    pub fn parse(body: &mut Object) -> Result<Self, InvalidInput> {
        Ok(Self {
            allowed_models: body.field("allowed_models").optional(Self::parse_allowed_models)?,
            rate_limits: Limit::parse_list(body.field("rate_limits"), Unit::RATE_UNITS)?,
            usage_limits: Limit::parse_list(body.field("usage_limits"), Unit::USAGE_UNITS)?,
            budgets: body.field("budgets").optional(Budget::parse_list)?.unwrap_or_default(),
        })
    }

    /// An empty list means "all" in some systems and "none" in others, so it is rejected.
    pub fn parse_allowed_models(field: Field) -> Result<Vec<String>, InvalidInput> {
        let (path, slugs) = (field.path().to_owned(), field.array()?);
        if !(1..=MAX_MODELS).contains(&slugs.len()) {
            return Err(InvalidInput(format!(
                "{path} must contain 1 to {MAX_MODELS} slugs, or be null to allow all of the group's models"
            )));
        }
        slugs.map(|slug| slug.text(1..=MAX_TEXT_LENGTH)).collect()
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub fn has_models_or_limits(&self) -> bool {
        self.allowed_models.is_some() || self.limits().next().is_some()
    }

    /// Whether they have the same models and limits, in any order.
    pub fn has_same_models_and_limits(&self, other: &Self) -> bool {
        let covers = |one: &Self, other: &Self| {
            one.limits().all(|limit| other.limits().any(|candidate| candidate == limit))
        };
        self.has_same_models(other) && covers(self, other) && covers(other, self)
    }

    /// Whether they allow the same models, in any order.
    pub fn has_same_models(&self, other: &Self) -> bool {
        self.allowed_models.as_ref().map(BTreeSet::from_iter)
            == other.allowed_models.as_ref().map(BTreeSet::from_iter)
    }

    pub fn allows(&self, slug: &str) -> bool {
        self.allowed_models.as_ref().is_none_or(|slugs| slugs.iter().any(|allowed| allowed == slug))
    }

    pub fn limits(&self) -> impl Iterator<Item = &Limit> {
        self.rate_limits.iter().chain(&self.usage_limits)
    }
}
