//! A group combined with its plan: another group, whose own models, limits, prices and budgets it
//! has as if it declared them.

use std::cmp::Ordering;

use super::Group;
use crate::domain::id::GroupId;
use crate::domain::limits::{EffectiveLimit, Limit, Mode};
use crate::domain::money::{EffectiveBudget, EffectivePrice, Price};

#[derive(Clone, Copy)]
pub struct GroupWithPlan<'a> {
    pub group: &'a Group,
    pub plan: Option<&'a Group>,
}

/// In a cascading tree, a threshold that is unreachable because an ancestor's is lower.
#[derive(Debug, PartialEq)]
pub struct LimitConflict {
    pub slug: String,
    pub child: (GroupId, Limit),
    pub parent: (GroupId, Limit),
}

impl<'a> GroupWithPlan<'a> {
    /// The group comes first, since it overrides its plan.
    fn sources(self) -> impl Iterator<Item = &'a Group> {
        std::iter::once(self.group).chain(self.plan)
    }

    /// The group's id, if `source` is its plan.
    fn follower_of(self, source: &Group) -> Option<GroupId> {
        (source.id != self.group.id).then(|| self.group.id.clone())
    }

    /// A slug that both list appears twice.
    pub fn slugs(self) -> impl Iterator<Item = &'a str> {
        self.sources().flat_map(|source| &source.models).map(|model| model.slug.as_str())
    }

    pub fn lists(self, slug: &str) -> bool {
        self.sources().any(|source| source.model(slug).is_some())
    }

    pub fn has_limits_on(self, slug: &str) -> bool {
        self.sources().any(|source| source.has_limits_on(slug))
    }

    /// Whether the slug had limits from a plan, and was lost when that plan was edited or left.
    pub fn has_lost_from_plan(self, slug: &str) -> bool {
        let is_relisted = || self.plan.is_some_and(|plan| plan.model(slug).is_some());
        self.plan.is_some_and(|plan| plan.dropped.contains(slug))
            || (self.group.dropped_by_plan.contains(slug) && !is_relisted())
    }

    /// The group's limits, and those of the plan that it does not override.
    pub fn limits_on(self, slug: &str) -> Vec<EffectiveLimit> {
        let mut limits: Vec<EffectiveLimit> = Vec::new();
        for source in self.sources() {
            for &limit in source.limits_on(slug) {
                if !limits.iter().any(|own| own.limit.has_same_dimension(&limit)) {
                    limits.push(EffectiveLimit {
                        limit,
                        source_group: source.id.clone(),
                        source_key: None,
                        follower_group: self.follower_of(source),
                    });
                }
            }
        }
        limits
    }

    pub fn price(self, slug: &str) -> Option<&'a Price> {
        self.sources().flat_map(|source| &source.prices).find(|price| price.slug == slug)
    }

    /// The group's prices, and then all of the plan's.
    pub fn prices(self) -> impl Iterator<Item = EffectivePrice> {
        self.sources().flat_map(|source| {
            let effective = |price: &Price| EffectivePrice {
                price: price.clone(),
                source_group: source.id.clone(),
            };
            source.prices.iter().map(effective)
        })
    }

    /// The group's budgets, and then all of the plan's.
    pub fn budgets(self) -> impl Iterator<Item = EffectiveBudget> {
        self.sources().flat_map(move |source| {
            source.budgets.iter().map(move |&budget| EffectiveBudget {
                budget,
                source_group: source.id.clone(),
                source_key: None,
                follower_group: self.follower_of(source),
            })
        })
    }

    /// Its own or its plan's limit with the slug, type and unit of `other`.
    fn matching_limit(self, slug: &str, other: &Limit) -> Option<Limit> {
        let mut limits = self.sources().flat_map(|source| source.limits_on(slug));
        limits.find(|own| own.has_same_dimension(other)).copied()
    }

    /// Its cascading limits that are new since `before`, or whose threshold moved in `direction`.
    pub fn cascading_changes(
        self,
        before: Option<GroupWithPlan>,
        direction: Ordering,
    ) -> Vec<(&'a str, Limit)> {
        let slugs = self.slugs().filter(|_| self.group.mode == Mode::Cascading);
        let limits = slugs.flat_map(|slug| {
            self.limits_on(slug).into_iter().map(move |effective| (slug, effective.limit))
        });
        let has_changed = |(slug, limit): &(&str, Limit)| {
            let old = before.and_then(|before| before.matching_limit(slug, limit));
            old.is_none_or(|old| limit.threshold.cmp(&old.threshold) == direction)
        };
        limits.filter(has_changed).collect()
    }

    /// The first of `limits`, which belong to its ancestor or descendant `other`, that conflicts
    /// with one of its own.
    pub fn conflict_with(self, other: &GroupId, limits: &[(&str, Limit)]) -> Option<LimitConflict> {
        limits.iter().find_map(|&(slug, limit)| {
            let own = (self.group.id.clone(), self.matching_limit(slug, &limit)?);
            let theirs = (other.clone(), limit);
            let (child, parent) =
                if other.is_within(&self.group.id) { (theirs, own) } else { (own, theirs) };
            (child.1.threshold > parent.1.threshold).then(|| LimitConflict {
                slug: slug.to_owned(),
                child,
                parent,
            })
        })
    }
}
