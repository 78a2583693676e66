//! Accumulates the fields of one record while it is parsed.

use serde_json::Value;

use super::row::{GroupRef, RowError, RowSecret};
use crate::domain::id::GroupId;
use crate::domain::key::{Digest, Scheme};
use crate::domain::time::Timestamp;
use crate::import::heuristics::MISSING;
use crate::import::heuristics::date::ValueError;
use crate::import::heuristics::heading::{Column, HeadingRole, normalise};
use crate::import::heuristics::key_shape::{self, KeyContext, redact};
use crate::import::heuristics::status::{self, KeyStatus};

pub const NO_KEY: &str = "the row has no key";

/// Returns a value as text, or `None` if it is empty or a database's placeholder for null.
pub fn text_of(value: &Value) -> Option<String> {
    let text = match value {
        Value::Null => return None,
        Value::String(text) => text.clone(),
        other => other.to_string(),
    };
    (!MISSING.contains(&text.trim())).then_some(text)
}

#[derive(Default)]
pub struct RowFields {
    pub columns: Vec<(Column, String)>,
    pub is_inactive: bool,
    pub expires_at: Option<Timestamp>,
    /// A status that could not be interpreted. It is an error only if the row is otherwise active.
    pub status_error: Option<RowError>,
    /// The heading of a status column that is empty in this record.
    pub blank_status: Option<String>,
    /// The heading, role and value of each column that the key is cross-checked against.
    pub neighbours: Vec<(String, HeadingRole, String)>,
    pub paused: Option<String>,
}

impl RowFields {
    pub fn get(&self, wanted: Column) -> Option<&str> {
        self.columns.iter().find(|(column, _)| *column == wanted).map(|(_, text)| text.as_str())
    }

    pub fn secret(&self) -> Result<RowSecret, RowError> {
        const SCHEMES: &str = "a digest needs a scheme: sha256, sha512, sha256_after_bar or \
            sha256_after_underscore. Salted hashes and murmur cannot be adopted";
        if let Some(key) = self.get(Column::Key) {
            return Ok(RowSecret::Key(key.into()));
        }
        let digest = self.get(Column::Digest).ok_or(RowError::Invalid(NO_KEY.to_owned()))?;
        if key_shape::anomaly(digest, KeyContext::Cell) == Some(key_shape::KeyAnomaly::Hash) {
            return Err(RowError::Invalid(
                "the digest is a salted or tagged hash. Salted ones cannot be adopted".to_owned(),
            ));
        }
        let scheme =
            self.get(Column::Scheme).and_then(|name| name.to_lowercase().parse::<Scheme>().ok());
        let digest = Digest::parse(scheme.ok_or(RowError::Ambiguous(SCHEMES.to_owned()))?, digest);
        digest.map(RowSecret::Digest).map_err(|error| RowError::Invalid(error.to_string()))
    }

    pub fn group_ref(&self) -> Result<Option<GroupRef>, RowError> {
        let Some(id) = self.get(Column::GroupId) else {
            return Ok(self
                .get(Column::ExternalEntityId)
                .map(|id| GroupRef::External(id.to_owned())));
        };
        let foreign = "group_id is not a Keyward group id: put your own ids in external_entity_id";
        GroupId::parse(id.trim())
            .map(|id| Some(GroupRef::Id(id)))
            .map_err(|_| RowError::Invalid(foreign.to_owned()))
    }

    /// Applies the value of a status column. If there are several expiries, the earliest wins.
    pub fn apply_status(&mut self, heading: &str, role: HeadingRole, text: &str, now: Timestamp) {
        let Some((status_kind, is_certain)) = role.status_kind() else { return };
        let heading = heading.trim_end();
        let error = match status::interpret(status_kind, text, now) {
            KeyStatus::NoEffect => return,
            _ if !is_certain && ["[]", "{}"].contains(&text) => return,
            KeyStatus::Inactive if is_certain => return self.is_inactive = true,
            KeyStatus::ExpiresAt(end) if is_certain => {
                return self.expires_at = Some(self.expires_at.map_or(end, |other| other.min(end)));
            }
            // Keyward defines the `enabled` and `expires_at` columns, so their meaning is not
            // ambiguous. An invalid value in one fails only that row.
            KeyStatus::Unrecognised(cause @ (ValueError::NotADate | ValueError::NotABoolean))
                if matches!(role, HeadingRole::Column(_)) =>
            {
                RowError::Invalid(format!("{heading} {cause}"))
            }
            // Like any status, `paused` may be a boolean or a time. It may also be a reason in
            // words.
            KeyStatus::Unrecognised(_)
                if normalise(heading) == "paused"
                    && text.trim().starts_with(char::is_alphabetic) =>
            {
                return self.paused = Some(text.trim().to_owned());
            }
            KeyStatus::Unrecognised(cause) if is_certain => {
                RowError::Ambiguous(format!("{} {cause}", redact(heading)))
            }
            _ => RowError::Ambiguous(format!(
                "{} may indicate that the key is inactive",
                redact(heading)
            )),
        };
        if !matches!(self.status_error, Some(RowError::Ambiguous(_))) {
            self.status_error = Some(error);
        }
    }
}
