//! Makes a row's terms of what its record states.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

use serde_json::Value;

use super::found::{Fault, text_of};
use super::terms::Terms;
use crate::domain::key::MIN_HASHED_LENGTH;
use crate::domain::limits::Unit;
use crate::import::meaning::heading::Term;
use crate::import::meaning::limits::{allowed_models, limits};
use crate::import::meaning::shape::{discreet, may_hold_key};

/// Every row may have limits unlike any other's, so what is remembered of them has to be bounded.
const MOST_SHARED: usize = 4096;
const LONGEST_PHRASE: usize = 200;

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

    fn read(&self) -> Terms {
        let mut terms = Terms { paused: self.paused.as_deref().map(phrase), ..Terms::default() };
        for (&term, list) in &self.lists {
            if let Err(cause) = read_into(&mut terms, term, list) {
                terms.refused.push((term, cause));
            }
        }
        terms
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
        let terms = Rc::new(stated.read());
        if self.0.len() < MOST_SHARED {
            self.0.insert(stated, terms.clone());
        }
        Ok(Some(terms))
    }
}

fn read_into(terms: &mut Terms, term: Term, list: &Value) -> Result<(), String> {
    let (own, name) = (&mut terms.restrictions, term.name());
    match term {
        Term::AllowedModels => own.allowed_models = Some(allowed_models(list)?),
        Term::RateLimits => own.rate_limits = limits(name, list, Unit::RATE_UNITS)?,
        Term::UsageLimits => own.usage_limits = limits(name, list, Unit::USAGE_UNITS)?,
        Term::NotCarried => terms.not_carried = phrases(list),
        Term::Unknown => terms.unknown = phrases(list),
    }
    Ok(())
}
