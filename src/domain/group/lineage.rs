//! A group with its ancestors, from which liveness, allowed models and effective limits follow.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Group;
use crate::domain::id::GroupId;
use crate::domain::limits::{CounterOwner, EffectiveLimit, Level, Limit, Mode};

#[derive(Clone, Debug)]
pub struct Lineage {
    pub group: Arc<Group>,
    /// Nearest first.
    pub ancestors: Vec<Arc<Group>>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct EffectiveModel {
    pub slug: String,
    pub rate_limits: Vec<EffectiveLimit>,
    pub usage_limits: Vec<EffectiveLimit>,
}

impl Lineage {
    pub fn self_and_ancestors(&self) -> impl Iterator<Item = &Arc<Group>> {
        std::iter::once(&self.group).chain(&self.ancestors)
    }

    /// Deletion writes a tombstone on one group only, so descendants check their ancestors.
    pub fn is_live(&self) -> bool {
        self.self_and_ancestors().all(|group| group.deleted_at.is_none())
    }

    /// The nearest ancestor whose cascading threshold is below one that this group added or raised
    /// since `before`. Unchanged limits are ignored, so a group that already exceeds an ancestor
    /// can still be edited.
    pub fn exceeded_ancestor(&self, before: Option<&Group>) -> Option<GroupId> {
        let raised = self.group.cascading_changes(before, Ordering::Greater);
        let is_exceeded = |ancestor: &&Arc<Group>| ancestor.has_threshold(Ordering::Less, &raised);
        self.ancestors.iter().find(is_exceeded).map(|ancestor| ancestor.id.clone())
    }

    /// Nearest first.
    fn effective_limits(&self, slug: &str) -> Vec<EffectiveLimit> {
        let mut effective: Vec<EffectiveLimit> = Vec::new();
        for source in self.self_and_ancestors() {
            for &limit in source.limits_on(slug) {
                let overridden = self.group.mode == Mode::Independent
                    && effective.iter().any(|nearer| nearer.limit.has_same_dimension(&limit));
                if !overridden {
                    effective.push(EffectiveLimit {
                        limit,
                        source_group: source.id.clone(),
                        source_key: None,
                    });
                }
            }
        }
        effective
    }

    /// Evaluated from the root down, since a group that inherits models allows whatever its parent
    /// does. A slug that an ancestor removed while it had limits is disallowed, unless another
    /// limit still applies to it.
    pub fn allows(&self, slug: &str) -> bool {
        let (mut is_allowed, mut is_dropped, mut is_limited) = (false, false, false);
        for group in self.ancestors.iter().rev().chain([&self.group]) {
            let is_listed = group.model(slug).is_some() || (group.inherits_models && is_allowed);
            is_limited |= group.limits_on(slug).next().is_some();
            is_dropped |= !is_listed && group.has_dropped(slug);
            is_allowed = is_listed && (is_limited || !is_dropped);
        }
        is_allowed
    }

    /// The group's own slugs, then the inherited ones, including any that [`Self::allows`] rejects.
    pub fn slugs(&self) -> Vec<&str> {
        let (mut slugs, mut seen) = (Vec::new(), BTreeSet::new());
        for group in self.self_and_ancestors() {
            let own = group.models.iter().map(|model| model.slug.as_str());
            slugs.extend(own.filter(|&slug| seen.insert(slug)));
            if !group.inherits_models {
                break;
            }
        }
        slugs
    }

    pub fn effective_models(&self) -> Vec<EffectiveModel> {
        let allowed = self.slugs().into_iter().filter(|slug| self.allows(slug));
        let effective = allowed.map(|slug| {
            let effective = self.effective_limits(slug).into_iter();
            let (rate_limits, usage_limits) =
                effective.partition(|entry| entry.limit.unit.is_rate());
            EffectiveModel { slug: slug.to_owned(), rate_limits, usage_limits }
        });
        effective.collect()
    }

    /// The effective limits that match `filter`, grouped by their counter, nearest first.
    pub fn levels(&self, slug: &str, filter: impl Fn(&Limit) -> bool) -> Vec<Level> {
        let mut levels: Vec<Level> = Vec::new();
        for limit in self.effective_limits(slug).into_iter().filter(|entry| filter(&entry.limit)) {
            let owner = CounterOwner::Group(match self.group.mode {
                Mode::Independent => self.group.id.clone(),
                Mode::Cascading => limit.source_group.clone(),
            });
            match levels.last_mut() {
                Some(level) if level.owner == owner => level.limits.push(limit),
                _ => levels.push(Level { owner, limits: vec![limit] }),
            }
        }
        levels
    }
}
