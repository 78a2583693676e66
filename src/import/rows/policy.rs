//! What a row says beside whether its key works: why it is paused, its own limits, and what else
//! held it back in the old system.

use crate::domain::restrictions::Restrictions;
use crate::import::heuristics::heading::PolicyField;

#[derive(Default)]
pub struct KeyPolicy {
    /// Why the key arrives paused.
    pub paused: Option<String>,
    pub restrictions: Restrictions,
    /// The limits that the API would refuse, and why. They are not in `restrictions`.
    pub rejected: Vec<(PolicyField, String)>,
    /// The kinds of restriction for which Keyward has nothing alike.
    pub not_carried: Vec<String>,
    /// The old system's checks that the export cannot show.
    pub unknown: Vec<String>,
}

impl KeyPolicy {
    /// Those of the row's limits that a key with `held` does not have.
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
