//! What a value in a column of statuses or dates says about its key.

use super::date::{self, ValueError};
use super::heading::StatusKind;
use crate::domain::timestamp::Timestamp;

pub enum KeyStatus {
    NoEffect,
    Inactive,
    ExpiresAt(Timestamp),
    /// With the rest of a sentence that starts with the heading.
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

/// Spreadsheets translate TRUE and FALSE when they save.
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

/// A number is no state: 0 and 1 each mean "live" somewhere.
fn is_active(text: &str) -> Option<bool> {
    let is_active = ACTIVE_STATES.contains(&text);
    (is_active || INACTIVE_STATES.contains(&text)).then_some(is_active)
}

/// Whether a value is a word for a dead key, under whatever heading.
pub fn is_inactive_word(text: &str) -> bool {
    let text = text.trim().to_lowercase();
    is_active(&text) == Some(false) && parse_bool(&text).is_none()
}

pub fn is_off(text: &str) -> bool {
    let text = text.trim().to_lowercase();
    parse_bool(&text) == Some(false)
        || ["none", "plain", "plaintext", "[]", "{}"].contains(&text.as_str())
}

/// `text` is not empty.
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
