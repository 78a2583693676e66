//! A key's policy in the source system: its pause, its models and limits, and any restrictions that
//! Keyward cannot represent.

use crate::domain::key::Restrictions;
use crate::import::heuristics::heading::PolicyField;

#[derive(Default)]
pub struct KeyPolicy {
    /// The reason why the key is imported paused.
    pub paused: Option<String>,
    pub restrictions: Restrictions,
    /// The limits that the API would reject, with the reasons. They are left out of `restrictions`.
    pub rejected: Vec<(PolicyField, String)>,
    /// The kinds of restriction that have no equivalent in Keyward.
    pub not_carried: Vec<String>,
    /// The source system's checks that the export does not include.
    pub unknown: Vec<String>,
}

impl KeyPolicy {
    /// Returns the policy's limits that are absent from `enforced`.
    pub fn limits_missing_from(
        &self,
        enforced: &Restrictions,
    ) -> impl Iterator<Item = PolicyField> + use<> {
        fn is_subset<T: PartialEq>(some: &[T], all: &[T]) -> bool {
            some.iter().all(|item| all.contains(item))
        }
        let own = &self.restrictions;
        let models_enforced = own.allowed_models.is_none() || own.has_same_models(enforced);
        let limits = [
            (PolicyField::AllowedModels, models_enforced),
            (PolicyField::RateLimits, is_subset(&own.rate_limits, &enforced.rate_limits)),
            (PolicyField::UsageLimits, is_subset(&own.usage_limits, &enforced.usage_limits)),
        ];
        let lost = limits.map(|(field, is_enforced)| {
            let is_rejected = self.rejected.iter().any(|(rejected, _)| *rejected == field);
            (is_rejected || !is_enforced).then_some(field)
        });
        lost.into_iter().flatten()
    }
}
