//! Group responses.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::domain::group::{EffectiveModel, Group, Lineage, Model};
use crate::domain::id::GroupId;
use crate::domain::limits::Mode;
#[cfg(feature = "cli")]
use crate::domain::money::UnitPrices;
use crate::domain::money::{Budget, EffectivePrice, Price};
use crate::domain::time::Timestamp;

#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Group)]
pub struct GroupView {
    pub id: GroupId,
    pub metadata: Metadata,
    pub models: Vec<Model>,
    /// The slugs that its keys may call, with all their effective limits.
    pub effective_models: Vec<EffectiveModel>,
    #[serde(default)]
    pub prices: Vec<Price>,
    /// The nearest price of each slug, from this group upward.
    #[serde(default)]
    pub effective_prices: Vec<EffectivePrice>,
    /// The group's own. Its `budgets` route has all that are in force.
    #[serde(default)]
    pub budgets: Vec<Budget>,
    pub hierarchy: Hierarchy,
    /// The group whose own models, limits, prices and budgets this one also has.
    pub plan_group_id: Option<GroupId>,
    /// The group's own setting. A paused ancestor pauses its keys too.
    pub enabled: bool,
    /// Whether its keys may also call whatever is in its parent's `effective_models`.
    #[serde(default)]
    pub inherit_models: bool,
    pub created_at: Timestamp,
    /// Increases with each update of this group itself. See an update's `expected_revision`.
    #[serde(default)]
    pub revision: u64,
}

/// The small fields of a [`GroupView`], for clients that keep every group in memory.
#[cfg(feature = "cli")]
#[derive(Deserialize)]
pub struct GroupSummary {
    pub id: GroupId,
    pub metadata: Metadata,
    /// Only their number is kept.
    pub models: Vec<serde::de::IgnoredAny>,
    #[serde(default)]
    pub budgets: Vec<Budget>,
    pub hierarchy: Hierarchy,
    pub plan_group_id: Option<GroupId>,
    pub enabled: bool,
    #[serde(default)]
    pub inherit_models: bool,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Metadata {
    #[schema(max_length = 255)]
    pub name: Option<String>,
    /// Unique among the workspace's live groups.
    #[schema(min_length = 1, max_length = 255)]
    pub external_entity_id: String,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Hierarchy {
    pub limit_enforcement: Mode,
    pub parent_group_id: Option<GroupId>,
}

#[derive(Serialize, ToSchema)]
pub struct DeletedGroup {
    pub id: GroupId,
    pub metadata: Metadata,
    pub deleted_at: Timestamp,
}

impl Metadata {
    pub fn of(group: &Group) -> Self {
        Self { name: group.name.clone(), external_entity_id: group.external_entity_id.clone() }
    }
}

impl GroupView {
    pub fn of(lineage: &Lineage) -> Self {
        let group = &lineage.group;
        Self {
            id: group.id.clone(),
            metadata: Metadata::of(group),
            models: group.models.clone(),
            effective_models: lineage.effective_models(),
            prices: group.prices.clone(),
            effective_prices: lineage.effective_prices(),
            budgets: group.budgets.clone(),
            hierarchy: Hierarchy {
                limit_enforcement: group.mode,
                parent_group_id: group.id.parent(),
            },
            plan_group_id: group.plan.clone(),
            enabled: !group.paused,
            inherit_models: group.inherits_models,
            created_at: group.created_at,
            revision: group.revision,
        }
    }
}

#[cfg(feature = "cli")]
impl GroupView {
    /// The slugs that its keys may call.
    pub fn slugs(&self) -> impl Iterator<Item = &String> {
        self.effective_models.iter().map(|model| &model.slug)
    }

    pub fn allows(&self, slug: &str) -> bool {
        self.slugs().any(|allowed| allowed == slug)
    }

    pub fn price(&self, slug: &str) -> Option<UnitPrices> {
        let mut prices = self.effective_prices.iter().map(|effective| &effective.price);
        prices.find(|price| price.slug == slug).map(|price| price.unit_prices)
    }

    pub fn unpriced_slugs(&self) -> impl Iterator<Item = &String> {
        self.slugs().filter(|slug| self.price(slug).is_none())
    }
}
