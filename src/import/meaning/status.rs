//! What a value in a column of statuses or dates says about its key.

use super::date::{self, Unreadable};
use super::heading::Signal;
use crate::domain::time::Timestamp;

pub enum Says {
    Nothing,
    Dead,
    EndsAt(Timestamp),
    /// With the rest of a sentence that starts with the heading.
    Unclear(Unreadable),
}

const LIVE_STATES: [&str; 8] =
    ["active", "enabled", "approved", "valid", "live", "ok", "true", "t"];
const DEAD_STATES: [&str; 20] = [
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
fn truth(text: &str) -> Option<bool> {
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
fn is_live(text: &str) -> Option<bool> {
    let is_live = LIVE_STATES.contains(&text);
    (is_live || DEAD_STATES.contains(&text)).then_some(is_live)
}

/// Whether a value is a word for a dead key, under whatever heading.
pub fn is_dead_word(text: &str) -> bool {
    let text = text.trim().to_lowercase();
    is_live(&text) == Some(false) && truth(&text).is_none()
}

pub fn is_off(text: &str) -> bool {
    let text = text.trim().to_lowercase();
    truth(&text) == Some(false)
        || ["none", "plain", "plaintext", "[]", "{}"].contains(&text.as_str())
}

/// `text` is not empty.
pub fn read(signal: Signal, text: &str, now: Timestamp) -> Says {
    let text = text.trim().to_lowercase();
    let flag = |is_live: Option<bool>, otherwise| match is_live {
        Some(true) => Says::Nothing,
        Some(false) => Says::Dead,
        None => Says::Unclear(otherwise),
    };
    let end = |date| match date {
        Ok(end) => Option::map_or(end, Says::Nothing, Says::EndsAt),
        Err(unreadable) => Says::Unclear(unreadable),
    };
    match signal {
        Signal::Alive => flag(truth(&text).or(is_live(&text)), Unreadable::NotAFlag),
        Signal::State => flag(is_live(&text), Unreadable::NotAState),
        Signal::Dead => match (truth(&text), date::parse(&text)) {
            (Some(true), _) => Says::Dead,
            (Some(false), _) | (_, Err(Unreadable::Zero)) => Says::Nothing,
            (None, date) => end(date),
        },
        Signal::Lifetime if text.parse::<f64>().is_ok() => Says::Unclear(Unreadable::Duration),
        Signal::End | Signal::Lifetime => end(date::parse(&text)),
        Signal::Start => match date::parse(&text) {
            Ok(Some(start)) if start > now => Says::Unclear(Unreadable::NotYet),
            Ok(_) | Err(Unreadable::Zero) => Says::Nothing,
            Err(unreadable) => Says::Unclear(unreadable),
        },
    }
}
