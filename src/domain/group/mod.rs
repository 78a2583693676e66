//! Groups: the hierarchy that keys belong to, with the models and limits that each level declares.

mod lineage;
mod model;

use std::cmp::Ordering;
use std::collections::BTreeSet;

pub use self::lineage::*;
pub use self::model::*;
use crate::domain::id::GroupId;
use crate::domain::json::InvalidInput;
use crate::domain::limits::{Limit, Mode};
use crate::domain::secret::sha256_hex;
use crate::domain::time::Timestamp;

/// The maximum length of a group's name, its external id and a model's slug.
pub const MAX_TEXT_LENGTH: usize = 255;
pub const MAX_MODELS: usize = 200;
/// Bounds the size of a group's item.
pub const MAX_DROPPED: usize = 1000;

#[derive(Clone, Debug)]
pub struct Group {
    pub id: GroupId,
    pub name: Option<String>,
    pub external_entity_id: String,
    pub mode: Mode,
    pub models: Vec<Model>,
    /// Whether its keys may also call whatever its parent's may.
    pub inherits_models: bool,
    /// Short hashes of the slugs that were removed from `models` while they had limits.
    pub dropped: BTreeSet<String>,
    pub paused: bool,
    pub created_at: Timestamp,
    pub deleted_at: Option<Timestamp>,
    pub revision: u64,
}

fn short_hash(slug: &str) -> String {
    sha256_hex(slug).chars().take(16).collect()
}

impl Group {
    pub fn validate_inheritance(&self) -> Result<(), InvalidInput> {
        if self.inherits_models && self.id.parent().is_none() {
            return Err(InvalidInput("inherit_models needs a parent to inherit from".to_owned()));
        }
        Ok(())
    }

    /// Records each limited slug that is removed, so that a descendant which lists it does not
    /// become unlimited.
    pub fn replace_models(&mut self, models: Vec<Model>) {
        let limited = self.models.iter().filter(|model| model.limits().next().is_some());
        self.dropped.extend(limited.map(|model| short_hash(&model.slug)));
        for model in &models {
            self.dropped.remove(&short_hash(&model.slug));
        }
        self.models = models;
    }

    pub fn has_dropped(&self, slug: &str) -> bool {
        !self.dropped.is_empty() && self.dropped.contains(&short_hash(slug))
    }

    pub fn model(&self, slug: &str) -> Option<&Model> {
        self.models.iter().find(|model| model.slug == slug)
    }

    pub fn limits_on(&self, slug: &str) -> impl Iterator<Item = &Limit> + use<'_> {
        self.model(slug).into_iter().flat_map(Model::limits)
    }

    /// Compares its own threshold for the same slug, type and unit with `limit`'s, if it has one.
    fn compare(&self, slug: &str, limit: &Limit) -> Option<Ordering> {
        let own = self.limits_on(slug).find(|own| own.has_same_dimension(limit))?;
        Some(own.threshold.cmp(&limit.threshold))
    }

    /// Its cascading limits that are new since `before`, or whose threshold moved in `direction`.
    pub fn cascading_changes(
        &self,
        before: Option<&Self>,
        direction: Ordering,
    ) -> Vec<(&str, &Limit)> {
        let models = self.models.iter().filter(|_| self.mode == Mode::Cascading);
        let limits =
            models.flat_map(|model| model.limits().map(|limit| (model.slug.as_str(), limit)));
        let has_changed = |&(slug, limit): &(&str, &Limit)| {
            let ordering = before.and_then(|before| before.compare(slug, limit));
            ordering.is_none_or(|ordering| ordering == direction.reverse())
        };
        limits.filter(has_changed).collect()
    }

    /// Whether any of its thresholds compares as `ordering` to the matching limit in `others`.
    pub fn has_threshold(&self, ordering: Ordering, others: &[(&str, &Limit)]) -> bool {
        others.iter().any(|(slug, limit)| self.compare(slug, limit) == Some(ordering))
    }
}
