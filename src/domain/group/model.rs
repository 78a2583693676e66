//! A model that a group lists, with its limits.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::MAX_MODELS;
use crate::domain::json::{Field, InvalidInput};
use crate::domain::limits::{Limit, Unit};
use crate::domain::text::MAX_TEXT_LENGTH;

/// A model that a group's keys may call. It has at most one rate limit per type, and one usage
/// limit per type and unit.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Model {
    #[schema(min_length = 1, max_length = 255)]
    pub slug: String,
    #[serde(default)]
    pub rate_limits: Vec<Limit>,
    #[serde(default)]
    pub usage_limits: Vec<Limit>,
}

impl Model {
    #[cfg(feature = "cli")]
    pub fn unlimited(slug: impl Into<String>) -> Self {
        Self { slug: slug.into(), rate_limits: Vec::new(), usage_limits: Vec::new() }
    }

    /// Parses a group's `models`, which must have at least `min_models`.
    pub fn parse_list(field: Field, min_models: usize) -> Result<Vec<Self>, InvalidInput> {
        let elements = field.array()?;
        if !(min_models..=MAX_MODELS).contains(&elements.len()) {
            return Err(InvalidInput(format!(
                "models must contain {min_models} to {MAX_MODELS} models"
            )));
        }
        let mut models: Vec<Self> = Vec::new();
        for (index, element) in elements.enumerate() {
            let mut fields = element.object()?;
            let slug = fields.field("slug").text(1..=MAX_TEXT_LENGTH)?;
            if models.iter().any(|earlier| earlier.slug == slug) {
                return Err(InvalidInput(format!("models[{index}].slug repeats an earlier slug")));
            }
            models.push(Self {
                slug,
                rate_limits: Limit::parse_list(fields.field("rate_limits"), Unit::RATE_UNITS)?,
                usage_limits: Limit::parse_list(fields.field("usage_limits"), Unit::USAGE_UNITS)?,
            });
        }
        Ok(models)
    }

    pub fn limits(&self) -> impl Iterator<Item = &Limit> {
        self.rate_limits.iter().chain(&self.usage_limits)
    }

    pub fn has_limits(&self) -> bool {
        self.limits().next().is_some()
    }
}
