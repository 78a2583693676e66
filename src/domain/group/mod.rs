//! Groups: the hierarchy that keys belong to, with the models, limits, prices and budgets that each
//! level declares.

mod lineage;
mod model;

use std::cmp::Ordering;
use std::collections::BTreeSet;

pub use self::lineage::*;
pub use self::model::*;
use crate::domain::id::GroupId;
use crate::domain::json::InvalidInput;
use crate::domain::limits::{Limit, Mode};
use crate::domain::money::{Budget, Price};
use crate::domain::secret::sha256_hex;
use crate::domain::time::Timestamp;

pub const MAX_MODELS: usize = 200;
/// Bounds the size of a group's item.
pub const MAX_DROPPED: usize = 1000;
/// Models and prices can arrive in separate requests, and together must fit DynamoDB's 400 KB item.
const MAX_MODELS_AND_PRICES_KIB: usize = 350;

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
    pub prices: Vec<Price>,
    pub budgets: Vec<Budget>,
    pub paused: bool,
    pub created_at: Timestamp,
    pub deleted_at: Option<Timestamp>,
    pub revision: u64,
}

fn short_hash(slug: &str) -> String {
    sha256_hex(slug).chars().take(16).collect()
}

impl Group {
    /// Checks the rules that span several fields.
    pub fn validate(&self) -> Result<(), InvalidInput> {
        let size = serde_json::to_vec(&(&self.models, &self.prices)).map_or(0, |json| json.len());
        if size > MAX_MODELS_AND_PRICES_KIB * 1024 {
            return Err(InvalidInput(format!(
                "models and prices may together take at most {MAX_MODELS_AND_PRICES_KIB} KiB of JSON"
            )));
        }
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
