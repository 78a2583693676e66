//! Groups: the hierarchy that keys belong to, with the models, limits, prices and budgets that each
//! level declares.

mod lineage;
mod model;
mod plan;

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

pub use self::lineage::*;
pub use self::model::*;
pub use self::plan::*;
use crate::domain::id::{GroupId, Id};
use crate::domain::json::InvalidInput;
use crate::domain::limits::{Limit, Mode};
use crate::domain::money::{Budget, Price};
use crate::domain::secret::sha256_hex;
use crate::domain::time::Timestamp;

pub const MAX_MODELS: usize = 200;
/// Bounds the size of a group's item.
const MAX_DROPPED: usize = 1000;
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
    /// The slugs that were removed from `models` while they had limits.
    pub dropped: SlugSet,
    pub plan: Option<GroupId>,
    /// The limited slugs that it lost by leaving a plan. They are kept apart from `dropped`, because
    /// the group may still list or inherit them, and because they do not reach its own followers.
    pub dropped_by_plan: SlugSet,
    pub prices: Vec<Price>,
    pub budgets: Vec<Budget>,
    pub paused: bool,
    pub created_at: Timestamp,
    pub deleted_at: Option<Timestamp>,
    /// The id of the credential that deleted it. Releases before 0.4 did not record it.
    pub deleted_by: Option<Id>,
    pub revision: u64,
}

/// A set of slugs, stored as short hashes to bound its size.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SlugSet(BTreeSet<String>);

impl SlugSet {
    fn hash(slug: &str) -> String {
        sha256_hex(slug).chars().take(16).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, slug: &str) -> bool {
        !self.is_empty() && self.0.contains(&Self::hash(slug))
    }

    fn insert_all<'a>(&mut self, models: impl IntoIterator<Item = &'a Model>) {
        self.0.extend(models.into_iter().map(|model| Self::hash(&model.slug)));
    }

    fn remove_all<'a>(&mut self, models: impl IntoIterator<Item = &'a Model>) {
        for model in models {
            self.0.remove(&Self::hash(&model.slug));
        }
    }
}

impl Group {
    /// A group that declares nothing.
    pub fn new(id: GroupId, external_entity_id: String, mode: Mode, now: Timestamp) -> Self {
        Self {
            id,
            name: None,
            external_entity_id,
            mode,
            models: Vec::new(),
            inherits_models: false,
            dropped: SlugSet::default(),
            plan: None,
            dropped_by_plan: SlugSet::default(),
            prices: Vec::new(),
            budgets: Vec::new(),
            paused: false,
            created_at: now,
            deleted_at: None,
            deleted_by: None,
            revision: 0,
        }
    }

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
        if self.plan.as_ref() == Some(&self.id) {
            return Err(InvalidInput("A group cannot be its own plan".to_owned()));
        }
        if self.dropped.0.len() + self.dropped_by_plan.0.len() > MAX_DROPPED {
            return Err(InvalidInput(format!(
                "A group can drop at most {MAX_DROPPED} slugs that have limits: clear a slug's limits before dropping it"
            )));
        }
        Ok(())
    }

    /// Records each limited slug that is removed, so that a descendant which lists it does not
    /// become unlimited.
    pub fn replace_models(&mut self, models: Vec<Model>) {
        self.dropped.insert_all(self.models.iter().filter(|model| model.has_limits()));
        self.dropped.remove_all(&models);
        // Only listing a slug anew without limits, or clearing its limits, frees it. A client that
        // edits one model sends the others unchanged.
        let is_freed =
            |new: &&Model| !new.has_limits() && self.model(&new.slug).is_none_or(Model::has_limits);
        let relisted: Vec<&Model> = models.iter().filter(is_freed).collect();
        self.dropped_by_plan.remove_all(relisted);
        self.models = models;
    }

    /// Records each slug that `old` limits or has dropped, unless `new` lists it.
    pub fn replace_plan(&mut self, old: Option<&Self>, new: Option<&Self>) {
        if let Some(old) = old {
            self.dropped_by_plan.0.extend(old.dropped.0.iter().cloned());
            self.dropped_by_plan.insert_all(old.models.iter().filter(|model| model.has_limits()));
        }
        self.dropped_by_plan.remove_all(new.into_iter().flat_map(|new| &new.models));
        self.plan = new.map(|new| new.id.clone());
    }

    /// Whether a release that knows no plans would misread it.
    pub fn depends_on_plans(&self) -> bool {
        let mut unlimited = self.dropped_by_plan.clone();
        unlimited.remove_all(self.models.iter().filter(|model| model.has_limits()));
        self.plan.is_some() || !unlimited.is_empty()
    }

    pub fn model(&self, slug: &str) -> Option<&Model> {
        self.models.iter().find(|model| model.slug == slug)
    }

    pub fn limits_on(&self, slug: &str) -> impl Iterator<Item = &Limit> + use<'_> {
        self.model(slug).into_iter().flat_map(Model::limits)
    }

    fn has_limits_on(&self, slug: &str) -> bool {
        self.model(slug).is_some_and(Model::has_limits)
    }
}
