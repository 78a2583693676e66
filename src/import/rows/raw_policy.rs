//! Parses a record's policy fields into a [`KeyPolicy`].

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;

use serde_json::Value;

use super::policy::KeyPolicy;
use super::row::RowError;
use super::row_fields::text_of;
use crate::domain::key::MIN_HASHED_LENGTH;
use crate::domain::limits::Unit;
use crate::import::heuristics::budgets::budgets;
use crate::import::heuristics::heading::PolicyField;
use crate::import::heuristics::key_shape::{may_contain_key, redact};
use crate::import::heuristics::limits::{limits, models};

/// Every row could have a different policy, so the cache must be bounded.
const MAX_CACHED_POLICIES: usize = 4096;
const MAX_PHRASE_LENGTH: usize = 200;

/// Sanitises a description for display, since a filter may have put anything in it.
fn phrase(text: &str) -> String {
    if may_contain_key(text) {
        redact(text)
    } else {
        text.chars().take(MAX_PHRASE_LENGTH).collect()
    }
}

fn phrases(list: &Value) -> Vec<String> {
    let texts = list.as_array().into_iter().flatten().filter_map(text_of);
    let mut phrases: Vec<String> = texts.map(|text| phrase(&text)).collect();
    phrases.sort();
    phrases.dedup();
    phrases
}

/// A record's policy fields, before validation.
#[derive(Default, PartialEq, Eq, Hash)]
pub struct RawPolicy {
    pub paused: Option<String>,
    lists: BTreeMap<PolicyField, Value>,
}

impl RawPolicy {
    /// Returns false if the column has a policy field's name but is evidently something else.
    pub fn insert(&mut self, field: PolicyField, value: &Value) -> bool {
        let value = match value {
            Value::Array(_) | Value::Object(_) if field == PolicyField::GroupName => return false,
            _ if field == PolicyField::GroupName => text_of(value).into(),
            // In a table cell, a list is written as JSON.
            Value::String(_) => text_of(value)
                .map_or(Value::Null, |cell| serde_json::from_str(&cell).unwrap_or(cell.into())),
            other => other.clone(),
        };
        let lists_models = matches!(field, PolicyField::AllowedModels | PolicyField::GroupModels);
        match (&value, field) {
            (Value::Null, _) => {}
            // An empty list of models could mean all or none, so keep it for validation to reject.
            (Value::Array(list), _) if list.is_empty() && !lists_models => {}
            (_, PolicyField::NotCarried | PolicyField::Unknown) if !value.is_array() => {
                return false;
            }
            _ => drop(self.lists.insert(field, value)),
        }
        true
    }

    fn parse(&self) -> KeyPolicy {
        let mut policy =
            KeyPolicy { paused: self.paused.as_deref().map(phrase), ..KeyPolicy::default() };
        for (&field, list) in &self.lists {
            if let Err(cause) = parse_into(&mut policy, field, list) {
                policy.rejected.push((field, cause));
            }
        }
        policy
    }

    fn contains(&self, key: &str) -> bool {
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

/// Interns policies. Most rows have none or share one with many others, so each is parsed once.
#[derive(Default)]
pub struct PolicyCache(HashMap<RawPolicy, Rc<KeyPolicy>>);

impl PolicyCache {
    pub fn get_or_parse(
        &mut self,
        raw_policy: RawPolicy,
        key: Option<&str>,
    ) -> Result<Option<Rc<KeyPolicy>>, RowError> {
        if raw_policy == RawPolicy::default() {
            return Ok(None);
        }
        if key.is_some_and(|key| key.len() >= MIN_HASHED_LENGTH && raw_policy.contains(key)) {
            let message = "paused, allowed_models, group_name, group_models, not_carried and unknown must not contain the key";
            return Err(RowError::Invalid(message.to_owned()));
        }
        if let Some(policy) = self.0.get(&raw_policy) {
            return Ok(Some(policy.clone()));
        }
        let policy = Rc::new(raw_policy.parse());
        if self.0.len() < MAX_CACHED_POLICIES {
            self.0.insert(raw_policy, policy.clone());
        }
        Ok(Some(policy))
    }
}

fn parse_into(policy: &mut KeyPolicy, field: PolicyField, list: &Value) -> Result<(), String> {
    let (own, name) = (&mut policy.restrictions, field.name());
    match field {
        PolicyField::AllowedModels => own.allowed_models = Some(models(name, list)?),
        PolicyField::RateLimits => own.rate_limits = limits(name, list, Unit::RATE_UNITS)?,
        PolicyField::UsageLimits => own.usage_limits = limits(name, list, Unit::USAGE_UNITS)?,
        PolicyField::Budgets => policy.budgets = budgets(name, list).map_err(|error| error.0)?,
        PolicyField::GroupName => policy.group_name = text_of(list),
        PolicyField::GroupModels => policy.group_models = Some(models(name, list)?),
        PolicyField::GroupBudgets => {
            policy.group_budgets = budgets(name, list).map_err(|error| error.0)?
        }
        PolicyField::NotCarried => policy.not_carried = phrases(list),
        PolicyField::Unknown => policy.unknown = phrases(list),
    }
    Ok(())
}
