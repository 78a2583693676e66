//! A key's own models and limits, by the API's rules, so that a dry run finds what it would refuse.
//! No error quotes a value.

use serde::Deserialize;
use serde_json::Value;

use crate::domain::group::{MAX_MODELS, MAX_TEXT_LENGTH};
use crate::domain::limits::{Limit, LimitType, Unit};

pub fn allowed_models(list: &Value) -> Result<Vec<String>, String> {
    let is_slug = |slug: &String| (1..=MAX_TEXT_LENGTH).contains(&slug.chars().count());
    let slugs = Vec::<String>::deserialize(list).ok();
    slugs
        .filter(|slugs| (1..=MAX_MODELS).contains(&slugs.len()) && slugs.iter().all(is_slug))
        .ok_or_else(|| {
            format!(
                "allowed_models must hold 1 to {MAX_MODELS} slugs of 1 to {MAX_TEXT_LENGTH} \
                 characters, or be null for all of the group's"
            )
        })
}

/// The list in the field `name`, whose limits may have either of `units`.
pub fn limits(name: &str, list: &Value, units: [Unit; 2]) -> Result<Vec<Limit>, String> {
    let list = list.as_array().ok_or_else(|| format!("{name} must be an array"))?;
    let mut limits: Vec<Limit> = Vec::new();
    for (index, element) in list.iter().enumerate() {
        let field = |field: &str| element.get(field).unwrap_or(&Value::Null);
        let must_be = |what: &str| format!("{name}[{index}].{what}");
        let limit = Limit {
            kind: LimitType::deserialize(field("type"))
                .map_err(|_| must_be("type must be REQUEST or TOKEN"))?,
            unit: (Unit::deserialize(field("unit")).ok().filter(|unit| units.contains(unit)))
                .ok_or_else(|| must_be(&format!("unit must be {} or {}", units[0], units[1])))?,
            threshold: whole_number(field("threshold"))
                .ok_or_else(|| must_be("threshold must be an integer of 0 or more"))?,
        };
        if limits.iter().any(|earlier| earlier.conflicts_with(&limit)) {
            return Err(format!("{name}[{index}] repeats an earlier {} limit", limit.kind));
        }
        limits.push(limit);
    }
    Ok(limits)
}

/// jq's arithmetic gives numbers like `60.0`. A float prints without a point if it is whole.
fn whole_number(value: &Value) -> Option<u64> {
    value.as_u64().or_else(|| value.as_f64()?.to_string().parse().ok())
}
