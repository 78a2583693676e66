//! What a row says beside whether its key works: why it is paused, its own limits, and what else
//! held it back in the old system.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

use serde_json::{Value, json};

use super::found::{Fault, text_of};
use crate::api::read_restrictions;
use crate::domain::digest::MIN_HASHED_LENGTH;
use crate::domain::restrictions::Restrictions;
use crate::import::meaning::heading::Term;
use crate::import::meaning::shape::{discreet, may_hold_key};

/// Every row may have limits unlike any other's, so what is remembered of them has to be bounded.
const MOST_SHARED: usize = 4096;
const LONGEST_PHRASE: usize = 200;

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
        let holds_models = own.allowed_models.as_ref().is_none_or(|own| {
            held.allowed_models.as_ref().is_some_and(|held| within(own, held) && within(held, own))
        });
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

    fn read(stated: &Stated) -> Self {
        let mut terms = Self { paused: stated.paused.as_deref().map(phrase), ..Self::default() };
        for (&term, value) in &stated.lists {
            match term {
                Term::NotCarried => terms.not_carried = phrases(value),
                Term::Unknown => terms.unknown = phrases(value),
                limit => terms.read_limit(limit, value),
            }
        }
        terms
    }

    fn read_limit(&mut self, term: Term, value: &Value) {
        let own = &mut self.restrictions;
        match read_restrictions(&json!({ term.name(): value })) {
            Ok(Restrictions { allowed_models, rate_limits, usage_limits }) => {
                own.allowed_models = own.allowed_models.take().or(allowed_models);
                own.rate_limits.extend(rate_limits);
                own.usage_limits.extend(usage_limits);
            }
            Err(cause) => self.refused.push((term, cause)),
        }
    }
}

/// Phrases are shown, and a filter may have put anything in one.
fn phrase(text: &str) -> String {
    if may_hold_key(text) { discreet(text) } else { text.chars().take(LONGEST_PHRASE).collect() }
}

fn phrases(list: &Value) -> Vec<String> {
    let texts = list.as_array().into_iter().flatten().filter_map(text_of);
    let mut phrases: Vec<String> = texts.map(|text| phrase(&text)).collect();
    phrases.sort();
    phrases.dedup();
    phrases
}

/// A record's terms, as it wrote them.
#[derive(Default, PartialEq, Eq, Hash)]
pub struct Stated {
    pub paused: Option<String>,
    lists: BTreeMap<Term, Value>,
}

impl Stated {
    /// Returns false for a column that merely has a term's name.
    pub fn take(&mut self, term: Term, value: &Value) -> bool {
        let value = match value {
            // A table's cell holds a list as JSON.
            Value::String(_) => text_of(value)
                .map_or(Value::Null, |cell| serde_json::from_str(&cell).unwrap_or(cell.into())),
            other => other.clone(),
        };
        match (&value, term) {
            (Value::Null, _) => {}
            // An empty `allowed_models` may mean all or none, and is left for the API's rule.
            (Value::Array(list), _) if list.is_empty() && term != Term::AllowedModels => {}
            (_, Term::NotCarried | Term::Unknown) if !value.is_array() => return false,
            _ => drop(self.lists.insert(term, value)),
        }
        true
    }

    fn holds(&self, key: &str) -> bool {
        fn search(value: &Value, key: &str) -> bool {
            match value {
                Value::String(text) => text.contains(key),
                Value::Array(list) => list.iter().any(|element| search(element, key)),
                _ => false,
            }
        }
        self.paused.as_ref().is_some_and(|reason| reason.contains(key))
            || self.lists.values().any(|list| search(list, key))
    }
}

/// Most rows have no terms or those of many others, so equal ones are read once and shared.
#[derive(Default)]
pub struct SharedTerms(HashMap<Stated, Rc<Terms>>);

impl SharedTerms {
    pub fn of(&mut self, stated: Stated, key: Option<&str>) -> Result<Option<Rc<Terms>>, Fault> {
        if stated == Stated::default() {
            return Ok(None);
        }
        if key.is_some_and(|key| key.len() >= MIN_HASHED_LENGTH && stated.holds(key)) {
            let message =
                "paused, allowed_models, not_carried and unknown must not contain the key";
            return Err(Fault::Row(message.to_owned()));
        }
        if let Some(terms) = self.0.get(&stated) {
            return Ok(Some(terms.clone()));
        }
        let terms = Rc::new(Terms::read(&stated));
        if self.0.len() < MOST_SHARED {
            self.0.insert(stated, terms.clone());
        }
        Ok(Some(terms))
    }
}
