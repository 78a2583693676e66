//! Validates a key's own models and limits with the API's parser, so that a dry run rejects what
//! the server would.

use serde_json::Value;

use crate::domain::json::Field;
use crate::domain::key::Restrictions;
use crate::domain::limits::{Limit, Unit};

/// Parses the list of slugs in the field `name`.
pub fn models(name: &str, list: &Value) -> Result<Vec<String>, String> {
    Restrictions::parse_allowed_models(Field::new(name, list.clone()))
        .map_err(|error| error.to_string())
}

/// Parses the list in the field `name`, whose limits may have either of `units`.
pub fn limits(name: &str, list: &Value, units: [Unit; 2]) -> Result<Vec<Limit>, String> {
    let mut list = list.clone();
    let elements = list.as_array_mut().into_iter().flatten();
    for threshold in elements.filter_map(|limit| limit.get_mut("threshold")) {
        if let Some(integer) = integral_float(threshold) {
            *threshold = integer.into();
        }
    }
    Limit::parse_list(Field::new(name, list), units).map_err(|error| error.to_string())
}

/// jq's arithmetic yields numbers like `60.0`. Rust prints an integral float without a point.
fn integral_float(value: &Value) -> Option<u64> {
    value.as_f64().filter(|_| value.is_f64())?.to_string().parse().ok()
}
