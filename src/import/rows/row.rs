//! A parsed row: one key and its attributes, independent of the file's format.

use std::fmt;
use std::rc::Rc;

use secrecy::{ExposeSecret, SecretString};
use serde::Serialize;
use sha2::{Digest as _, Sha256};

use super::policy::KeyPolicy;
use crate::domain::id::GroupId;
use crate::domain::key::{Digest, Fingerprint, Restrictions, Scheme};
use crate::domain::prefix::Prefix;
use crate::domain::time::Timestamp;
use crate::import::heuristics::key_shape::KeyAnomaly;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct RowLocation {
    pub line: u32,
    /// The row's position on its line, if it is not the first to start there.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub row: Option<u32>,
}

impl fmt::Display for RowLocation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}", self.line)?;
        self.row.map_or(Ok(()), |row| write!(f, ", row {row}"))
    }
}

pub enum RowSecret {
    Key(SecretString),
    Digest(Digest),
}

impl RowSecret {
    pub fn key(&self) -> Option<&str> {
        match self {
            Self::Key(key) => Some(key.expose_secret()),
            Self::Digest(_) => None,
        }
    }

    /// The digest under which the key is adopted. `None` if it is too short or too long to adopt.
    pub fn digest(&self) -> Option<Digest> {
        match self {
            Self::Key(key) => Digest::of(Scheme::Sha256, key),
            Self::Digest(digest) => Some(digest.clone()),
        }
    }

    /// The prefix under which the key is listed once adopted.
    pub fn adopted_prefix(&self) -> Option<Prefix> {
        self.digest().map(|digest| Fingerprint::of_digest(&digest).prefix)
    }

    /// A hash for deduplication. A key and its SHA-256 digest have the same identity.
    pub fn identity(&self) -> [u8; 32] {
        let canonical = self.digest().map(|digest| digest.canonical());
        let text = canonical.as_ref().map(ExposeSecret::expose_secret).or(self.key());
        Sha256::digest(text.unwrap_or_default()).into()
    }

    /// Whether this is `key` or its digest.
    pub fn matches(&self, key: &SecretString) -> bool {
        let scheme = match self {
            Self::Key(own) => return own.expose_secret() == key.expose_secret(),
            Self::Digest(digest) => digest.scheme(),
        };
        Digest::of(scheme, key)
            .is_some_and(|digest| Self::Digest(digest).identity() == self.identity())
    }
}

/// A row's group, by Keyward's id or by external id.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum GroupRef {
    Id(GroupId),
    External(String),
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum RowAction {
    Register,
    Adopt,
    /// The export marks the key as disabled or expired.
    Skip,
}

pub struct Row {
    pub location: RowLocation,
    pub secret: RowSecret,
    pub action: RowAction,
    pub anomaly: Option<KeyAnomaly>,
    pub name: Option<String>,
    pub group_ref: Option<GroupRef>,
    pub expires_at: Option<Timestamp>,
    /// `None` if the row has no policy or is inactive.
    pub policy: Option<Rc<KeyPolicy>>,
}

impl Row {
    /// The reason why the key is imported paused, if it is.
    pub fn paused(&self) -> Option<&str> {
        self.policy.as_ref()?.paused.as_deref()
    }

    /// The key's own models and limits, if it has any.
    pub fn restrictions(&self) -> Option<&Restrictions> {
        self.policy.as_ref().map(|policy| &policy.restrictions).filter(|own| !own.is_empty())
    }

    /// The prefix under which the key is listed, if it is safe to show.
    pub fn prefix(&self) -> Option<Prefix> {
        match (&self.secret, self.action) {
            // An anomalous value may be a short key followed by other text. Its first 16 characters
            // could then contain the whole key.
            _ if self.anomaly.is_some() => None,
            (RowSecret::Key(key), RowAction::Register | RowAction::Skip) => Prefix::of(key),
            _ => self.secret.adopted_prefix(),
        }
    }
}

/// Why a record did not produce a row.
pub enum RowError {
    /// Fails only this row.
    Invalid(String),
    /// The file's meaning is unclear, so the whole file is rejected.
    Ambiguous(String),
    /// The key is missing or malformed, but the row is inactive and would be skipped anyway.
    InactiveWithoutKey,
}
