//! A group with its ancestors and their plans, from which follow its liveness, its allowed models,
//! and the limits, prices and budgets in force.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Group, GroupWithPlan, LimitConflict};
use crate::domain::id::GroupId;
use crate::domain::limits::{EffectiveLimit, Level, Limit, Mode};
use crate::domain::money::{BudgetLevel, EffectivePrice, UnitPrices};
use crate::domain::owner::CounterOwner;

#[derive(Clone, Debug)]
pub struct Lineage {
    pub group: Arc<Group>,
    /// Nearest first.
    pub ancestors: Vec<Arc<Group>>,
    /// The plans of all of those. Only the constructor sets it, so that none can be missing.
    plans: Vec<Arc<Group>>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct EffectiveModel {
    pub slug: String,
    pub rate_limits: Vec<EffectiveLimit>,
    pub usage_limits: Vec<EffectiveLimit>,
}

impl Lineage {
    pub fn new<E>(
        group: Arc<Group>,
        ancestors: Vec<Arc<Group>>,
        find_plan: impl Fn(&GroupId) -> Result<Arc<Group>, E>,
    ) -> Result<Self, E> {
        let plan_ids = [&group].into_iter().chain(&ancestors).flat_map(|group| &group.plan);
        let plans = plan_ids.map(find_plan).collect::<Result<_, E>>()?;
        Ok(Self { group, ancestors, plans })
    }

    fn with_plan<'a>(&'a self, group: &'a Group) -> GroupWithPlan<'a> {
        let plan = self.plans.iter().find(|plan| Some(&plan.id) == group.plan.as_ref());
        GroupWithPlan { group, plan: plan.map(Arc::as_ref) }
    }

    pub fn group_with_plan(&self) -> GroupWithPlan<'_> {
        self.with_plan(&self.group)
    }

    /// The group and its ancestors, nearest first.
    fn all_with_plans(&self) -> impl DoubleEndedIterator<Item = GroupWithPlan<'_>> {
        self.self_and_ancestors().map(|group| self.with_plan(group))
    }

    pub fn self_and_ancestors(&self) -> impl DoubleEndedIterator<Item = &Arc<Group>> {
        std::iter::once(&self.group).chain(&self.ancestors)
    }

    /// Deletion writes a tombstone on one group only, so descendants check their ancestors.
    pub fn is_live(&self) -> bool {
        self.self_and_ancestors().all(|group| group.deleted_at.is_none())
    }

    /// The nearest ancestor whose cascading threshold is below one that this group added or raised
    /// since `before`. Unchanged limits are ignored, so a group that already exceeds an ancestor
    /// can still be edited.
    pub fn exceeded_ancestor(&self, before: Option<GroupWithPlan>) -> Option<LimitConflict> {
        let raised = self.group_with_plan().cascading_changes(before, Ordering::Greater);
        let mut ancestors = self.all_with_plans().skip(1);
        ancestors.find_map(|ancestor| ancestor.conflict_with(&self.group.id, &raised))
    }

    /// Nearest first.
    fn effective_limits(&self, slug: &str) -> Vec<EffectiveLimit> {
        let mut effective: Vec<EffectiveLimit> = Vec::new();
        for entry in self.all_with_plans().flat_map(|member| member.limits_on(slug)) {
            let overridden = self.group.mode == Mode::Independent
                && effective.iter().any(|nearer| nearer.limit.has_same_dimension(&entry.limit));
            if !overridden {
                effective.push(entry);
            }
        }
        effective
    }

    /// Evaluated from the root down, since a group that inherits models allows whatever its parent
    /// does. A slug that an ancestor or a plan removed while it had limits is disallowed, unless
    /// another limit still applies to it.
    pub fn allows(&self, slug: &str) -> bool {
        let (mut is_allowed, mut is_dropped, mut is_limited) = (false, false, false);
        for member in self.all_with_plans().rev() {
            let is_listed = member.lists(slug) || (member.group.inherits_models && is_allowed);
            is_limited |= member.has_limits_on(slug);
            is_dropped |= !is_listed && member.group.dropped.contains(slug);
            is_dropped |= member.has_lost_from_plan(slug);
            is_allowed = is_listed && (is_limited || !is_dropped);
        }
        is_allowed
    }

    /// Its own, its plan's and then the inherited slugs, including any that [`Self::allows`] rejects.
    pub fn slugs(&self) -> Vec<&str> {
        let (mut slugs, mut seen) = (Vec::new(), BTreeSet::new());
        for member in self.all_with_plans() {
            slugs.extend(member.slugs().filter(|&slug| seen.insert(slug)));
            if !member.group.inherits_models {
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
            let owner = self.counted_at(limit.declared_by());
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
        self.all_with_plans().find_map(|member| member.price(slug)).map(|price| price.unit_prices)
    }

    /// The nearest price of every slug that has one, whether or not the group may call it.
    pub fn effective_prices(&self) -> Vec<EffectivePrice> {
        let mut seen = BTreeSet::new();
        let prices = self.all_with_plans().flat_map(GroupWithPlan::prices);
        prices.filter(|effective| seen.insert(effective.price.slug.clone())).collect()
    }

    /// The budgets in force, grouped by their account, nearest first.
    pub fn budget_levels(&self) -> Vec<BudgetLevel> {
        let mut levels: Vec<BudgetLevel> = Vec::new();
        for effective in self.all_with_plans().flat_map(GroupWithPlan::budgets) {
            let owner = self.counted_at(effective.declared_by());
            match levels.last_mut().filter(|level| level.owner == owner) {
                // A group overrides its plan and, in an independent tree, its ancestors.
                Some(level) if level.units().any(|unit| unit == effective.budget.unit) => {}
                Some(level) => level.budgets.push(effective),
                None => levels.push(BudgetLevel { owner, budgets: vec![effective] }),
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
            let parent = groups.first().map(|parent| &parent.id);
            let id = parent.map_or_else(GroupId::random_root, |id| id.random_child().unwrap());
            let mut group = Group::new(id, String::new(), mode, Timestamp::default());
            group.models = match declares {
                Nothing | Inherits => Vec::new(),
                Unlimited => models(None),
                Limited(threshold) => models(Some(threshold)),
                Dropped => models(Some(1)),
            };
            group.inherits_models = matches!(declares, Inherits);
            if matches!(declares, Dropped) {
                group.replace_models(Vec::new());
            }
            groups.insert(0, Arc::new(group));
        }
        Lineage { group: groups.remove(0), ancestors: groups, plans: Vec::new() }
    }

    /// Puts the root on each of `plans` in turn. `None` takes it off its plan.
    fn follow(lineage: &mut Lineage, plans: &[Option<Declares>]) {
        for declares in plans {
            let plan = declares.map(|plan| self::lineage(Mode::Independent, &[plan]).group);
            let root = Arc::make_mut(lineage.ancestors.last_mut().unwrap_or(&mut lineage.group));
            root.replace_plan(lineage.plans.pop().as_deref(), plan.as_deref());
            lineage.plans.extend(plan);
        }
    }

    #[test]
    fn a_limited_slug_that_is_lost_through_a_plan_never_becomes_unlimited() {
        type Plans<'a> = &'a [Option<Declares>];
        let limited = Some(Limited(5));
        let cases: [(&[Declares], Plans, bool); 14] = [
            (&[Nothing], &[limited], true),
            (&[Nothing, Inherits], &[limited], true),
            (&[Nothing, Nothing], &[limited], false),
            (&[Nothing], &[limited, Some(Unlimited)], true),
            (&[Unlimited], &[Some(Unlimited), None], true),
            (&[Unlimited], &[Some(Dropped)], false),
            (&[Unlimited], &[limited, None], false),
            (&[Unlimited], &[limited, Some(Nothing)], false),
            (&[Unlimited], &[limited, None, Some(Nothing)], false),
            (&[Unlimited], &[limited, Some(Unlimited), None], true),
            (&[Limited(9)], &[limited, None], true),
            (&[Nothing, Unlimited], &[Some(Dropped), None], false),
            (&[Nothing, Unlimited], &[limited, None], false),
            (&[Nothing, Limited(9)], &[limited, None], true),
        ];
        for (levels, plans, expected) in cases {
            let mut lineage = lineage(Mode::Independent, levels);
            follow(&mut lineage, plans);
            assert_eq!(lineage.allows(SLUG), expected, "{levels:?} {plans:?}");
        }
    }

    #[test]
    fn a_slug_that_was_lost_with_a_plan_is_freed_only_by_listing_it_anew() {
        let mut lineage = lineage(Mode::Independent, &[Unlimited]);
        follow(&mut lineage, &[Some(Limited(5)), None]);
        for (models, expected) in [(models(None), false), (Vec::new(), false), (models(None), true)]
        {
            Arc::make_mut(&mut lineage.group).replace_models(models);
            assert_eq!(lineage.allows(SLUG), expected);
        }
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
            let conflict = lineage.exceeded_ancestor(Some(lineage.with_plan(&previous)));
            assert_eq!(conflict.map(|it| it.parent.0), expected, "{mode} {before:?} {after}");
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
