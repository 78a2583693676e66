//! Interprets the value of a status or date column.

use super::date::{self, ValueError};
use super::heading::StatusKind;
use crate::domain::time::Timestamp;

/// What one column's value implies about a key.
#[derive(Debug, PartialEq, Eq)]
pub enum KeyStatus {
    NoEffect,
    Inactive,
    ExpiresAt(Timestamp),
    /// The value cannot be interpreted.
    Unrecognised(ValueError),
}

const ACTIVE_STATES: [&str; 8] =
    ["active", "enabled", "approved", "valid", "live", "ok", "true", "t"];
const INACTIVE_STATES: [&str; 20] = [
    "inactive",
    "disabled",
    "revoked",
    "deleted",
    "blocked",
    "suspended",
    "banned",
    "archived",
    "expired",
    "cancelled",
    "canceled",
    "deactivated",
    "locked",
    "paused",
    "removed",
    "invalid",
    "terminated",
    "rejected",
    "false",
    "f",
];

/// Includes translations, because spreadsheets localise TRUE and FALSE on saving.
fn parse_bool(text: &str) -> Option<bool> {
    match text {
        "true" | "t" | "yes" | "y" | "1" | "1.0" | "on" | "wahr" | "vrai" | "verdadero" => {
            Some(true)
        }
        "false" | "f" | "no" | "n" | "0" | "0.0" | "off" | "falsch" | "faux" | "falso" => {
            Some(false)
        }
        _ => None,
    }
}

/// Numbers are not accepted, because some systems use 0 for active and others 1.
fn is_active(text: &str) -> Option<bool> {
    let is_active = ACTIVE_STATES.contains(&text);
    (is_active || INACTIVE_STATES.contains(&text)).then_some(is_active)
}

/// Whether a value, such as `revoked`, marks a key as inactive regardless of its heading.
pub fn is_inactive_word(text: &str) -> bool {
    let text = text.trim().to_lowercase();
    is_active(&text) == Some(false) && parse_bool(&text).is_none()
}

/// Whether a value of a column like `encrypted` or `algorithm` means that the feature is off.
pub fn is_off(text: &str) -> bool {
    let text = text.trim().to_lowercase();
    parse_bool(&text) == Some(false)
        || ["none", "plain", "plaintext", "[]", "{}"].contains(&text.as_str())
}

/// `text` must not be empty.
pub fn interpret(status_kind: StatusKind, text: &str, now: Timestamp) -> KeyStatus {
    let text = text.trim().to_lowercase();
    let flag = |is_active: Option<bool>, otherwise| match is_active {
        Some(true) => KeyStatus::NoEffect,
        Some(false) => KeyStatus::Inactive,
        None => KeyStatus::Unrecognised(otherwise),
    };
    let expiry = |date| match date {
        Ok(expiry) => Option::map_or(expiry, KeyStatus::NoEffect, KeyStatus::ExpiresAt),
        Err(error) => KeyStatus::Unrecognised(error),
    };
    match status_kind {
        StatusKind::Active => flag(parse_bool(&text).or(is_active(&text)), ValueError::NotABoolean),
        StatusKind::State => flag(is_active(&text), ValueError::UnknownStatus),
        StatusKind::Inactive => match (parse_bool(&text), date::parse(&text)) {
            (Some(true), _) => KeyStatus::Inactive,
            (Some(false), _) | (_, Err(ValueError::ZeroDate)) => KeyStatus::NoEffect,
            (None, date) => expiry(date),
        },
        StatusKind::Unclear => KeyStatus::Unrecognised(ValueError::UnknownStatus),
        StatusKind::Lifetime if text.parse::<f64>().is_ok() => {
            KeyStatus::Unrecognised(ValueError::Duration)
        }
        StatusKind::Expiry | StatusKind::Lifetime => expiry(date::parse(&text)),
        StatusKind::Start => match date::parse(&text) {
            Ok(Some(start)) if start > now => KeyStatus::Unrecognised(ValueError::FutureStart),
            Ok(_) | Err(ValueError::ZeroDate) => KeyStatus::NoEffect,
            Err(error) => KeyStatus::Unrecognised(error),
        },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_interpreted_by_its_columns_kind() {
        use KeyStatus::{ExpiresAt, Inactive, NoEffect, Unrecognised};
        let at = |text| Timestamp::parse(text).unwrap();
        let (now, past, future) =
            (at("2030-01-01T00:00:00Z"), at("2020-01-01T00:00:00Z"), at("2040-01-01T00:00:00Z"));
        for (kind, values, expected) in [
            (StatusKind::Active, "true| T |1|1.0|yes|WAHR|active", NoEffect),
            (StatusKind::Active, "false|0|No|off|faux|revoked", Inactive),
            (StatusKind::Active, "2|maybe", Unrecognised(ValueError::NotABoolean)),
            (StatusKind::State, "Active|approved|ok|t", NoEffect),
            (StatusKind::State, "revoked|Suspended|canceled|f", Inactive),
            (StatusKind::State, "0|1|pending", Unrecognised(ValueError::UnknownStatus)),
            (StatusKind::Inactive, "true|1|yes", Inactive),
            (StatusKind::Inactive, "false|0|never|-1|0001-01-01T00:00:00Z", NoEffect),
            (StatusKind::Inactive, "2020-01-01", ExpiresAt(past)),
            (StatusKind::Inactive, "admin", Unrecognised(ValueError::NotADate)),
            (StatusKind::Expiry, "2040-01-01|2208988800", ExpiresAt(future)),
            (StatusKind::Expiry, "never", NoEffect),
            (StatusKind::Expiry, "0|1970-01-01", Unrecognised(ValueError::ZeroDate)),
            (StatusKind::Lifetime, "3600|0|2208988800", Unrecognised(ValueError::Duration)),
            (StatusKind::Lifetime, "2040-01-01", ExpiresAt(future)),
            (StatusKind::Start, "2020-01-01|2030-01-01|0|none", NoEffect),
            (StatusKind::Start, "2030-01-01 00:00:01", Unrecognised(ValueError::FutureStart)),
            (StatusKind::Start, "01/02/2020", Unrecognised(ValueError::Ambiguous)),
        ] {
            for value in values.split('|') {
                assert_eq!(interpret(kind, value, now), expected, "{kind:?} {value:?}");
            }
        }
    }

    #[test]
    fn booleans_are_not_inactive_words() {
        for (value, expected) in [
            ("revoked", true),
            (" Expired ", true),
            ("false", false),
            ("f", false),
            ("0", false),
            ("active", false),
        ] {
            assert_eq!(is_inactive_word(value), expected, "{value}");
        }
    }

    #[test]
    fn is_off_accepts_false_empty_and_plaintext_values() {
        for (value, expected) in [
            ("FALSE", true),
            ("0", true),
            ("none", true),
            ("Plaintext", true),
            ("{}", true),
            ("1", false),
            ("sha256", false),
        ] {
            assert_eq!(is_off(value), expected, "{value}");
        }
    }
}
