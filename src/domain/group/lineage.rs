//! A group with its ancestors, from which follow its liveness, its allowed models, and the limits,
//! prices and budgets in force.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Group;
use crate::domain::id::GroupId;
use crate::domain::limits::{EffectiveLimit, Level, Limit, Mode};
use crate::domain::money::{BudgetLevel, EffectiveBudget, EffectivePrice, UnitPrices};
use crate::domain::owner::CounterOwner;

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
            let owner = self.counted_at(&limit.source_group);
            match levels.last_mut() {
                Some(level) if level.owner == owner => level.limits.push(limit),
                _ => levels.push(Level { owner, limits: vec![limit] }),
            }
        }
        levels
    }

    /// The group that counts this one's usage against a limit or budget that `source` declares.
    fn counted_at(&self, source: &GroupId) -> CounterOwner {
        CounterOwner::Group(match self.group.mode {
            Mode::Independent => self.group.id.clone(),
            Mode::Cascading => source.clone(),
        })
    }

    /// The nearest price applies, in either mode.
    pub fn price(&self, slug: &str) -> Option<UnitPrices> {
        let mut prices = self.self_and_ancestors().flat_map(|group| &group.prices);
        prices.find(|price| price.slug == slug).map(|price| price.unit_prices)
    }

    /// The nearest price of every slug that has one, whether or not the group may call it.
    pub fn effective_prices(&self) -> Vec<EffectivePrice> {
        let (mut effective, mut seen) = (Vec::new(), BTreeSet::new());
        for group in self.self_and_ancestors() {
            for price in group.prices.iter().filter(|price| seen.insert(&price.slug)) {
                effective
                    .push(EffectivePrice { price: price.clone(), source_group: group.id.clone() });
            }
        }
        effective
    }

    /// The budgets in force, grouped by their account, nearest first.
    pub fn budget_levels(&self) -> Vec<BudgetLevel> {
        let mut levels: Vec<BudgetLevel> = Vec::new();
        for source in self.self_and_ancestors() {
            for &budget in &source.budgets {
                let (owner, source_group) = (self.counted_at(&source.id), source.id.clone());
                let effective = EffectiveBudget { budget, source_group, source_key: None };
                match levels.last_mut().filter(|level| level.owner == owner) {
                    // In an independent tree, a nearer budget overrides it.
                    Some(level) if level.units().any(|unit| unit == budget.unit) => {}
                    Some(level) => level.budgets.push(effective),
                    None => levels.push(BudgetLevel { owner, budgets: vec![effective] }),
                }
            }
        }
        levels
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::domain::group::Model;
    use crate::domain::limits::{LimitType, Unit};
    use crate::domain::time::Timestamp;

    const SLUG: &str = "lab/model";

    /// How one group of a hierarchy treats [`SLUG`].
    #[derive(Clone, Copy, Debug)]
    enum Declares {
        Nothing,
        Inherits,
        Unlimited,
        Limited(u64),
        /// It had a limit on the slug, and then removed the slug.
        Dropped,
    }
    use Declares::*;

    fn models(threshold: Option<u64>) -> Vec<Model> {
        let limit = |threshold| Limit { kind: LimitType::Token, unit: Unit::Day, threshold };
        let usage_limits = Vec::from_iter(threshold.map(limit));
        vec![Model { slug: SLUG.to_owned(), rate_limits: Vec::new(), usage_limits }]
    }

    /// `levels` are root first.
    fn lineage(mode: Mode, levels: &[Declares]) -> Lineage {
        let mut groups: Vec<Arc<Group>> = Vec::new();
        for &declares in levels {
            let mut group = Group {
                prices: Vec::new(),
                budgets: Vec::new(),
                id: groups
                    .first()
                    .map_or_else(GroupId::random_root, |parent| parent.id.random_child().unwrap()),
                name: None,
                external_entity_id: String::new(),
                mode,
                models: match declares {
                    Nothing | Inherits => Vec::new(),
                    Unlimited => models(None),
                    Limited(threshold) => models(Some(threshold)),
                    Dropped => models(Some(1)),
                },
                inherits_models: matches!(declares, Inherits),
                dropped: BTreeSet::new(),
                paused: false,
                created_at: Timestamp::default(),
                deleted_at: None,
                revision: 0,
            };
            if matches!(declares, Dropped) {
                group.replace_models(Vec::new());
            }
            groups.insert(0, Arc::new(group));
        }
        Lineage { group: groups.remove(0), ancestors: groups }
    }

    #[test]
    fn a_slug_is_allowed_if_listed_or_inherited_but_never_freed_of_its_limits() {
        let cases: [(&[Declares], bool); 9] = [
            (&[Unlimited], true),
            (&[Unlimited, Nothing], false),
            (&[Nothing, Unlimited], true),
            (&[Unlimited, Inherits, Inherits], true),
            (&[Unlimited, Nothing, Inherits], false),
            (&[Dropped, Unlimited], false),
            (&[Dropped, Inherits], false),
            (&[Dropped, Limited(5)], true),
            (&[Limited(5), Dropped, Unlimited], true),
        ];
        for (levels, expected) in cases {
            assert_eq!(lineage(Mode::Independent, levels).allows(SLUG), expected, "{levels:?}");
        }
    }

    #[test]
    fn the_mode_decides_which_limits_apply_and_whose_counter_they_use() {
        // Each level as its owner's distance from the key's group, and its threshold.
        let cases: [(Mode, &[(usize, u64)]); 2] =
            [(Mode::Independent, &[(0, 50)]), (Mode::Cascading, &[(1, 50), (2, 100)])];
        for (mode, expected) in cases {
            let lineage = lineage(mode, &[Limited(100), Limited(50), Unlimited]);
            let levels = lineage.levels(SLUG, |_| true).into_iter().map(|level| {
                let mut owners = lineage.group.id.self_and_ancestors().map(CounterOwner::Group);
                (
                    owners.position(|owner| owner == level.owner).unwrap(),
                    level.limits[0].limit.threshold,
                )
            });
            assert_eq!(Vec::from_iter(levels), expected, "{mode}");
        }
    }

    #[test]
    fn only_a_new_or_raised_cascading_limit_can_exceed_an_ancestor() {
        let cases = [
            (Mode::Cascading, None, 100, false),
            (Mode::Cascading, None, 101, true),
            (Mode::Independent, None, 101, false),
            (Mode::Cascading, Some(150), 151, true),
            (Mode::Cascading, Some(150), 150, false),
            (Mode::Cascading, Some(150), 149, false),
        ];
        for (mode, before, after, exceeds) in cases {
            let lineage = lineage(mode, &[Limited(100), Unlimited, Limited(after)]);
            let previous = Group { models: models(before), ..Group::clone(&lineage.group) };
            let expected = exceeds.then(|| lineage.group.id.root());
            assert_eq!(
                lineage.exceeded_ancestor(Some(&previous)),
                expected,
                "{mode} {before:?} {after}"
            );
        }
    }

    #[test]
    fn a_deleted_ancestor_deletes_its_descendants() {
        let mut lineage = lineage(Mode::Independent, &[Unlimited, Unlimited, Unlimited]);
        assert!(lineage.is_live());
        Arc::make_mut(&mut lineage.ancestors[1]).deleted_at = Some(Timestamp::default());
        assert!(!lineage.is_live());
    }
}
