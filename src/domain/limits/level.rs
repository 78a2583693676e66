//! How the limits of a hierarchy map to counters.

use serde::{Deserialize, Serialize};
use strum::Display;
use utoipa::ToSchema;

use super::limit::Limit;
use crate::domain::id::GroupId;
use crate::domain::owner::CounterOwner;
use crate::domain::prefix::Prefix;

/// How limits apply to a group's descendants.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Display, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "UPPERCASE")]
#[strum(serialize_all = "UPPERCASE")]
pub enum Mode {
    /// The nearest limit applies, and each group has its own counters
    Independent,
    /// Every ancestor's limit applies, pooled over its subtree
    Cascading,
}

impl Mode {
    /// The groups whose counters a key in `group` can be charged to, nearest first.
    pub fn metered_groups(self, group: &GroupId) -> Vec<GroupId> {
        match self {
            Self::Independent => vec![group.clone()],
            Self::Cascading => group.self_and_ancestors().collect(),
        }
    }

    /// Whether `group` shares a limit or budget that `declarer` has with other groups, instead of
    /// having a count of its own.
    pub fn is_pooled(self, group: &GroupId, declarer: &GroupId) -> bool {
        self == Self::Cascading && group != declarer
    }
}

/// An effective limit, and the group that declares it.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct EffectiveLimit {
    #[serde(flatten)]
    pub limit: Limit,
    pub source_group: GroupId,
    /// For a key's own limit, its prefix. `source_group` is then the key's group.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub source_key: Option<Prefix>,
    /// If `source_group` is a plan, the group that follows it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub follower_group: Option<GroupId>,
}

impl EffectiveLimit {
    /// The group of the key's own hierarchy that has it, directly or through a plan.
    pub fn declared_by(&self) -> &GroupId {
        self.follower_group.as_ref().unwrap_or(&self.source_group)
    }
}

/// One level of the hierarchy: the limits that share a counter.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Level {
    pub owner: CounterOwner,
    pub limits: Vec<EffectiveLimit>,
}
