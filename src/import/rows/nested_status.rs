//! Finds statuses nested in fields that are otherwise ignored, such as `metadata.revoked`. Missing
//! one could import an inactive key as active.

use serde_json::Value;

use super::column_tracker::ColumnTracker;
use super::row_fields::{RowFields, text_of};
use crate::domain::time::Timestamp;
use crate::import::heuristics::heading::{HeadingRole, StatusKind};
use crate::import::heuristics::key_shape::redact;
use crate::import::heuristics::status::{self, KeyStatus};

/// Searches an ignored field. A status found there is not certain to be about the key.
pub fn search(
    path: &str,
    value: &Value,
    fields: &mut RowFields,
    columns: &mut ColumnTracker,
    now: Timestamp,
) {
    match value {
        Value::String(text) if status::is_inactive_word(text) => {
            fields.apply_status(
                path,
                HeadingRole::Status { status_kind: StatusKind::State, is_certain: false },
                text,
                now,
            );
        }
        Value::String(text) if text.starts_with("{\"") => {
            search(path, &serde_json::from_str(text).unwrap_or_default(), fields, columns, now);
        }
        Value::Array(elements) => {
            elements
                .iter()
                .filter(|element| element.is_string())
                .for_each(|word| search(path, word, fields, columns, now));
        }
        Value::Object(object) => {
            for (heading, value) in object {
                let path = format!("{path}.{heading}");
                match (columns.role(heading).status_kind(), text_of(value)) {
                    (Some((status_kind, _)), Some(text)) => {
                        fields.apply_status(
                            &path,
                            HeadingRole::Status { status_kind, is_certain: false },
                            &text,
                            now,
                        );
                    }
                    _ => search(&path, value, fields, columns, now),
                }
            }
        }
        _ => {}
    }
}

/// Returns the heading of the first status in `value`, at any depth, that may deactivate a key and
/// for which `is_read` is false.
pub fn unread_status(
    value: &Value,
    is_read: &dyn Fn(&str) -> bool,
    columns: &mut ColumnTracker,
    now: Timestamp,
) -> Option<String> {
    match value {
        Value::Array(elements) => {
            elements.iter().find_map(|element| unread_status(element, is_read, columns, now))
        }
        Value::Object(object) => object.iter().find_map(|(heading, value)| {
            let (Some((status_kind, true)), Some(text)) =
                (columns.role(heading).status_kind(), text_of(value))
            else {
                return unread_status(value, is_read, columns, now);
            };
            let has_no_effect = text == "[]"
                || matches!(status::interpret(status_kind, &text, now), KeyStatus::NoEffect);
            (!has_no_effect && !is_read(heading)).then(|| redact(heading))
        }),
        _ => None,
    }
}
