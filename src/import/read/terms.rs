//! What a row says beside whether its key works: why it is paused, its own limits, and what else
//! held it back in the old system.

use crate::domain::key::Restrictions;
use crate::import::meaning::heading::Term;

#[derive(Default)]
pub struct Terms {
    /// Why the key arrives paused.
    pub paused: Option<String>,
    pub restrictions: Restrictions,
    /// The limits that the API would refuse, and why. They are not in `restrictions`.
    pub refused: Vec<(Term, String)>,
    /// The kinds of restriction for which Keyward has nothing alike.
    pub not_carried: Vec<String>,
    /// The old system's checks that the export cannot show.
    pub unknown: Vec<String>,
}

impl Terms {
    /// Those of the row's limits that a key with `held` does not have.
    pub fn limits_beyond(&self, held: &Restrictions) -> impl Iterator<Item = Term> + use<> {
        fn within<T: PartialEq>(some: &[T], all: &[T]) -> bool {
            some.iter().all(|it| all.contains(it))
        }
        let own = &self.restrictions;
        let holds_models = own.allowed_models.is_none() || own.has_same_models(held);
        let limits = [
            (Term::AllowedModels, holds_models),
            (Term::RateLimits, within(&own.rate_limits, &held.rate_limits)),
            (Term::UsageLimits, within(&own.usage_limits, &held.usage_limits)),
        ];
        let lost = limits.map(|(term, is_held)| {
            let is_refused = self.refused.iter().any(|(refused, _)| *refused == term);
            (is_refused || !is_held).then_some(term)
        });
        lost.into_iter().flatten()
    }
}
