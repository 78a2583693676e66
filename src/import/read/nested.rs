//! Finds statuses inside values that are not otherwise read, such as `metadata.revoked`. Overlooking
//! one could import a dead key as a live one.

use serde_json::Value;

use super::columns::Columns;
use super::found::{Found, text_of};
use crate::domain::time::Timestamp;
use crate::import::meaning::heading::{Role, Signal};
use crate::import::meaning::shape::discreet;
use crate::import::meaning::status::{self, Says};

/// Looks through a field that is not read. A status in there may or may not be the key's.
pub fn search(path: &str, value: &Value, found: &mut Found, columns: &mut Columns, now: Timestamp) {
    match value {
        Value::String(text) if status::is_dead_word(text) => {
            found.weigh(path, Role::Status { signal: Signal::State, is_sure: false }, text, now);
        }
        Value::String(text) if text.starts_with("{\"") => {
            search(path, &serde_json::from_str(text).unwrap_or_default(), found, columns, now);
        }
        Value::Array(elements) => {
            elements
                .iter()
                .filter(|element| element.is_string())
                .for_each(|word| search(path, word, found, columns, now));
        }
        Value::Object(object) => {
            for (heading, value) in object {
                let path = format!("{path}.{heading}");
                match (columns.role(heading).signal(), text_of(value)) {
                    (Some((signal, _)), Some(text)) => {
                        found.weigh(&path, Role::Status { signal, is_sure: false }, &text, now);
                    }
                    _ => search(&path, value, found, columns, now),
                }
            }
        }
        _ => {}
    }
}

/// The heading of the first status in `value`, at any depth, that may end a key and that `is_read`
/// says the filter does not read.
pub fn unread_status(
    value: &Value,
    is_read: &dyn Fn(&str) -> bool,
    columns: &mut Columns,
    now: Timestamp,
) -> Option<String> {
    match value {
        Value::Array(elements) => {
            elements.iter().find_map(|element| unread_status(element, is_read, columns, now))
        }
        Value::Object(object) => object.iter().find_map(|(heading, value)| {
            let (Some((signal, true)), Some(text)) =
                (columns.role(heading).signal(), text_of(value))
            else {
                return unread_status(value, is_read, columns, now);
            };
            let says_nothing =
                text == "[]" || matches!(status::read(signal, &text, now), Says::Nothing);
            (!says_nothing && !is_read(heading)).then(|| discreet(heading))
        }),
        _ => None,
    }
}
