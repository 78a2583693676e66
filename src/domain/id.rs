//! Identifiers. They contain only lower-case letters and digits, so they are safe inside item keys.

use std::fmt;

use rand::RngExt;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// 12 characters of base 36 carry 62 bits.
const LENGTH: usize = 12;
pub const MAX_LEVELS: usize = 5;

#[derive(Debug, thiserror::Error)]
#[error("not a valid Keyward id: use the id that a list command shows")]
pub struct MalformedId;

fn is_id_text(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit())
}

/// Identifies a workspace, a credential, a reservation or one write.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Id(String);

impl Id {
    pub fn random() -> Self {
        let mut rng = rand::rng();
        Self((0..LENGTH).filter_map(|_| char::from_digit(rng.random_range(0..36), 36)).collect())
    }

    pub fn parse(text: &str) -> Result<Self, MalformedId> {
        if text.len() == LENGTH && is_id_text(text) {
            Ok(Self(text.to_owned()))
        } else {
            Err(MalformedId)
        }
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// A materialised path: the parent's id followed by one more [`Id`]. A hierarchy never changes, so
/// the id alone names every ancestor, and a subtree is one range of sort keys.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "String")]
pub struct GroupId(String);

impl GroupId {
    pub fn random_root() -> Self {
        Self(Id::random().0)
    }

    /// `None` if the child would exceed [`MAX_LEVELS`].
    pub fn random_child(&self) -> Option<Self> {
        Self::parse(&format!("{self}{}", Id::random())).ok()
    }

    pub fn parse(text: &str) -> Result<Self, MalformedId> {
        let whole_levels = text.len().is_multiple_of(LENGTH);
        if whole_levels && (1..=MAX_LEVELS).contains(&(text.len() / LENGTH)) && is_id_text(text) {
            Ok(Self(text.to_owned()))
        } else {
            Err(MalformedId)
        }
    }

    pub fn parent(&self) -> Option<Self> {
        Self::parse(self.0.get(..self.0.len() - LENGTH)?).ok()
    }

    pub fn root(&self) -> Self {
        Self(self.0.chars().take(LENGTH).collect())
    }

    /// This id, then its parent's, up to the root's.
    pub fn self_and_ancestors(&self) -> impl Iterator<Item = Self> + use<> {
        std::iter::successors(Some(self.clone()), Self::parent)
    }

    /// Whether this is `other` or one of its descendants.
    pub fn is_within(&self, other: &Self) -> bool {
        self.0.starts_with(&other.0)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for Id {
    type Error = MalformedId;

    fn try_from(text: String) -> Result<Self, MalformedId> {
        Self::parse(&text)
    }
}

impl TryFrom<String> for GroupId {
    type Error = MalformedId;

    fn try_from(text: String) -> Result<Self, MalformedId> {
        Self::parse(&text)
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl fmt::Display for GroupId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}
