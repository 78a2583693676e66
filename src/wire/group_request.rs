//! Requests that create or update a group.
//!
//! `Models` is a list of [`Model`] everywhere except in the CLI, which forwards the JSON of
//! `--models-file` unchanged so that the server validates it and names the invalid field.

use serde::Serialize;
use utoipa::ToSchema;

use super::group::Metadata;
use crate::domain::group::Model;
use crate::domain::limits::Mode;
use crate::domain::money::{Budget, Price};

#[derive(Serialize, ToSchema)]
#[schema(bound = "")]
pub struct NewGroup<Models = Vec<Model>> {
    pub metadata: Metadata,
    /// At least one, unless the group has `inherit_models` or a plan.
    #[schema(value_type = Vec<Model>, max_items = 200)]
    pub models: Models,
    #[schema(required = false, max_items = 200)]
    pub prices: Vec<Price>,
    /// At most one per unit.
    #[schema(required = false)]
    pub budgets: Vec<Budget>,
    #[schema(required = false)]
    pub hierarchy: NewHierarchy,
    /// Any live group of the workspace. The new group also has that one's own models, limits, prices
    /// and budgets, now and later.
    pub plan_group_id: Option<String>,
    #[schema(default = true)]
    pub enabled: Option<bool>,
    /// If true, its keys may also call whatever its parent's may, now and later. Not allowed on a
    /// root.
    pub inherit_models: Option<bool>,
}

/// Immutable after creation.
#[derive(Default, Serialize, ToSchema)]
pub struct NewHierarchy {
    /// Defaults to the parent's, or `INDEPENDENT` for a root.
    pub limit_enforcement: Option<Mode>,
    pub parent_group_id: Option<String>,
}

/// Needs at least one field to change. Omitted fields keep their values.
#[derive(Clone, Default, Serialize, ToSchema)]
#[schema(bound = "")]
pub struct GroupChange<Models = Vec<Model>> {
    #[schema(required = false)]
    pub metadata: MetadataChange,
    /// Replaces the whole set.
    #[schema(value_type = Option<Vec<Model>>, max_items = 200)]
    pub models: Option<Models>,
    /// Replaces the whole list.
    #[schema(max_items = 200)]
    pub prices: Option<Vec<Price>>,
    /// Replaces the whole list. What has been spent and credited stays counted.
    pub budgets: Option<Vec<Budget>>,
    /// Any other live group of the workspace. Null removes the plan. Usage stays counted.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub plan_group_id: Option<Option<String>>,
    /// False pauses every key of the group and its descendants.
    pub enabled: Option<bool>,
    /// If true, its keys may also call whatever its parent's may, now and later. Not allowed on a
    /// root.
    pub inherit_models: Option<bool>,
    /// The `revision` that this change is based on. If the group has another, the response is a 409,
    /// unless the group already has the requested values.
    pub expected_revision: Option<u64>,
}

#[derive(Clone, Default, Serialize, ToSchema)]
pub struct MetadataChange {
    #[schema(max_length = 255)]
    pub name: Option<String>,
}
