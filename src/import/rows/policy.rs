//! A key's policy in the source system: its pause, its models, limits and budgets, those of its
//! owner, and any restrictions that Keyward cannot represent.

use crate::domain::key::Restrictions;
use crate::domain::money::Budget;
use crate::import::heuristics::budgets::SourceBudget;
use crate::import::heuristics::heading::PolicyField;

#[derive(Default)]
pub struct KeyPolicy {
    /// The reason why the key is imported paused.
    pub paused: Option<String>,
    /// The key's models and limits.
    pub restrictions: Restrictions,
    pub budgets: Vec<SourceBudget>,
    pub group_name: Option<String>,
    pub group_models: Option<Vec<String>>,
    pub group_budgets: Vec<SourceBudget>,
    /// The fields that the API would reject, with the reasons. They are left out of those above.
    pub rejected: Vec<(PolicyField, String)>,
    /// The kinds of restriction that have no equivalent in Keyward.
    pub not_carried: Vec<String>,
    /// The source system's checks that the export does not include.
    pub unknown: Vec<String>,
}

/// What Keyward enforces on a row's key.
#[derive(Default)]
pub struct Enforced {
    pub key: Restrictions,
    /// Whether its group has no models beyond the row's `group_models`.
    pub has_group_models: bool,
    pub group_budgets: Vec<Budget>,
}

impl From<Restrictions> for Enforced {
    fn from(key: Restrictions) -> Self {
        Self { key, ..Self::default() }
    }
}

impl KeyPolicy {
    /// Returns the policy's restrictions that are absent from `enforced`.
    pub fn limits_missing_from(
        &self,
        enforced: &Enforced,
    ) -> impl Iterator<Item = PolicyField> + use<> {
        fn is_subset<T: PartialEq>(some: &[T], all: &[T]) -> bool {
            some.iter().all(|item| all.contains(item))
        }
        let (own, key) = (&self.restrictions, &enforced.key);
        let is_within = |list: &Option<Vec<String>>| match (&key.allowed_models, list) {
            (Some(allowed), Some(list)) => is_subset(allowed, list),
            (_, list) => list.is_none(),
        };
        let are_capped = |wanted: &[SourceBudget], budgets: &[Budget]| {
            wanted.iter().all(|SourceBudget { budget: wanted, .. }| {
                budgets.iter().any(|own| own.unit == wanted.unit && own.amount <= wanted.amount)
            })
        };
        let limits = [
            (PolicyField::AllowedModels, is_within(&own.allowed_models)),
            (PolicyField::RateLimits, is_subset(&own.rate_limits, &key.rate_limits)),
            (PolicyField::UsageLimits, is_subset(&own.usage_limits, &key.usage_limits)),
            (PolicyField::Budgets, are_capped(&self.budgets, &key.budgets)),
            (PolicyField::GroupModels, enforced.has_group_models || is_within(&self.group_models)),
            (PolicyField::GroupBudgets, are_capped(&self.group_budgets, &enforced.group_budgets)),
        ];
        let lost = limits.map(|(field, is_enforced)| {
            let is_rejected = self.rejected.iter().any(|(rejected, _)| *rejected == field);
            (is_rejected || !is_enforced).then_some(field)
        });
        lost.into_iter().flatten()
    }
}
