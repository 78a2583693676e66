//! One key as a file has it, whatever the format was.

use std::fmt;
use std::rc::Rc;

use secrecy::{ExposeSecret, SecretString};
use serde::Serialize;
use sha2::{Digest as _, Sha256};

use super::terms::Terms;
use crate::domain::id::GroupId;
use crate::domain::key::{Digest, Fingerprint, Restrictions, Scheme};
use crate::domain::prefix::Prefix;
use crate::domain::time::Timestamp;
use crate::import::meaning::shape::Oddity;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Place {
    pub line: u32,
    /// For each row after the first that starts on this line, its number there.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub row: Option<u32>,
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}", self.line)?;
        self.row.map_or(Ok(()), |row| write!(f, ", row {row}"))
    }
}

pub enum Secret {
    Key(SecretString),
    Digest(Digest),
}

impl Secret {
    pub fn key(&self) -> Option<&str> {
        match self {
            Self::Key(key) => Some(key.expose_secret()),
            Self::Digest(_) => None,
        }
    }

    /// What it is adopted as. `None` for a key too short or too long for that.
    pub fn digest(&self) -> Option<Digest> {
        match self {
            Self::Key(key) => Digest::of(Scheme::Sha256, key),
            Self::Digest(digest) => Some(digest.clone()),
        }
    }

    pub fn stand_in(&self) -> Option<Prefix> {
        self.digest().map(|digest| Fingerprint::of_digest(&digest).prefix)
    }

    /// The same for a key and for its SHA-256 digest.
    pub fn identity(&self) -> [u8; 32] {
        let canonical = self.digest().map(|digest| digest.canonical());
        let text = canonical.as_ref().map(ExposeSecret::expose_secret).or(self.key());
        Sha256::digest(text.unwrap_or_default()).into()
    }

    pub fn is_of(&self, key: &SecretString) -> bool {
        let scheme = match self {
            Self::Key(own) => return own.expose_secret() == key.expose_secret(),
            Self::Digest(digest) => digest.scheme(),
        };
        Digest::of(scheme, key)
            .is_some_and(|digest| Self::Digest(digest).identity() == self.identity())
    }
}

#[derive(Clone, PartialEq, Eq)]
pub enum Target {
    Id(GroupId),
    External(String),
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Action {
    Register,
    Adopt,
    /// The file has it disabled or expired.
    Skip,
}

pub struct Row {
    pub place: Place,
    pub secret: Secret,
    pub action: Action,
    pub oddity: Option<Oddity>,
    pub name: Option<String>,
    pub target: Option<Target>,
    pub expires_at: Option<Timestamp>,
    /// `None` for a dead row too.
    pub terms: Option<Rc<Terms>>,
}

impl Row {
    /// Why the key arrives paused, if it does.
    pub fn paused(&self) -> Option<&str> {
        self.terms.as_ref()?.paused.as_deref()
    }

    /// The key's own models and limits, if it has any.
    pub fn restrictions(&self) -> Option<&Restrictions> {
        self.terms.as_ref().map(|terms| &terms.restrictions).filter(|own| !own.is_empty())
    }

    /// What the key is listed under, if that is safe to show.
    pub fn prefix(&self) -> Option<Prefix> {
        match (&self.secret, self.action) {
            // An odd value may be a short key with other text after it. Its first 16 characters
            // could then be the whole key, so nothing is shown.
            _ if self.oddity.is_some() => None,
            (Secret::Key(key), Action::Register | Action::Skip) => Prefix::of(key),
            _ => self.secret.stand_in(),
        }
    }
}
