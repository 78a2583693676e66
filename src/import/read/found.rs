//! What one record's fields have said so far.

use serde_json::Value;

use super::row::{Secret, Target};
use crate::domain::id::GroupId;
use crate::domain::key::{Digest, Scheme};
use crate::domain::time::Timestamp;
use crate::import::meaning::MISSING;
use crate::import::meaning::date::Unreadable;
use crate::import::meaning::heading::{Column, Role, plain};
use crate::import::meaning::shape::{self, Bounds, discreet};
use crate::import::meaning::status::{self, Says};

pub const NO_KEY: &str = "the row has no key";

pub enum Fault {
    /// It fails this row alone.
    Row(String),
    /// It is about what the file means, and stops the run.
    Doubt(String),
    /// The row is dead, so that its missing or damaged key is no loss.
    DeadAnyway,
}

/// `None` for an empty value, and for what databases write for a missing one.
pub fn text_of(value: &Value) -> Option<String> {
    let text = match value {
        Value::Null => return None,
        Value::String(text) => text.clone(),
        other => other.to_string(),
    };
    (!MISSING.contains(&text.trim())).then_some(text)
}

#[derive(Default)]
pub struct Found {
    pub columns: Vec<(Column, String)>,
    pub is_dead: bool,
    pub expires_at: Option<Timestamp>,
    pub unclear: Option<Fault>,
    pub blank: Option<String>,
    pub neighbours: Vec<(String, Role, String)>,
    pub paused: Option<String>,
}

impl Found {
    pub fn get(&self, wanted: Column) -> Option<&str> {
        self.columns.iter().find(|(column, _)| *column == wanted).map(|(_, text)| text.as_str())
    }

    pub fn secret(&self) -> Result<Secret, Fault> {
        const SCHEMES: &str = "a digest needs a scheme: sha256, sha512, sha256_after_bar or \
            sha256_after_underscore. Salted hashes and murmur cannot be adopted";
        if let Some(key) = self.get(Column::Key) {
            return Ok(Secret::Key(key.into()));
        }
        let digest = self.get(Column::Digest).ok_or(Fault::Row(NO_KEY.to_owned()))?;
        if shape::oddity(digest, Bounds::Cell) == Some(shape::Oddity::Hash) {
            return Err(Fault::Row(
                "the digest is a salted or tagged hash. Salted ones cannot be adopted".to_owned(),
            ));
        }
        let scheme =
            self.get(Column::Scheme).and_then(|name| name.to_lowercase().parse::<Scheme>().ok());
        let digest = Digest::parse(scheme.ok_or(Fault::Doubt(SCHEMES.to_owned()))?, digest);
        digest.map(Secret::Digest).map_err(|error| Fault::Row(error.to_string()))
    }

    pub fn target(&self) -> Result<Option<Target>, Fault> {
        let Some(id) = self.get(Column::GroupId) else {
            return Ok(self
                .get(Column::ExternalEntityId)
                .map(|id| Target::External(id.to_owned())));
        };
        let foreign = "group_id is not an id of Keyward's: yours go in external_entity_id";
        GroupId::parse(id.trim())
            .map(|id| Some(Target::Id(id)))
            .map_err(|_| Fault::Row(foreign.to_owned()))
    }

    pub fn weigh(&mut self, heading: &str, role: Role, text: &str, now: Timestamp) {
        let Some((signal, is_sure)) = role.signal() else { return };
        let heading = heading.trim_end();
        let fault = match status::read(signal, text, now) {
            Says::Nothing => return,
            _ if !is_sure && ["[]", "{}"].contains(&text) => return,
            Says::Dead if is_sure => return self.is_dead = true,
            Says::EndsAt(end) if is_sure => {
                return self.expires_at = Some(self.expires_at.map_or(end, |other| other.min(end)));
            }
            // Keyward defines the `enabled` and `expires_at` columns itself, so nonsense in one
            // casts no doubt on what the column means. It fails that row alone.
            Says::Unclear(cause @ (Unreadable::NotADate | Unreadable::NotAFlag))
                if matches!(role, Role::Column(_)) =>
            {
                Fault::Row(format!("{heading} {cause}"))
            }
            // `paused` holds a flag or a time like any status, or else the reason in words.
            Says::Unclear(_)
                if plain(heading) == "paused" && text.trim().starts_with(char::is_alphabetic) =>
            {
                return self.paused = Some(text.trim().to_owned());
            }
            Says::Unclear(cause) if is_sure => {
                Fault::Doubt(format!("{} {cause}", discreet(heading)))
            }
            _ => Fault::Doubt(format!("{} may or may not end the key", discreet(heading))),
        };
        if !matches!(self.unclear, Some(Fault::Doubt(_))) {
            self.unclear = Some(fault);
        }
    }
}
