//! The group or key that a limit counter or a budget account belongs to.

use serde::{Deserialize, Serialize};

use crate::domain::id::{GroupId, MalformedId};
use crate::domain::prefix::Prefix;
use crate::domain::secret::sha256_hex;

/// A reservation encodes each owner as a group id, which is all that 0.3 can parse. A key is
/// encoded as a descendant of this root, which never exists.
const KEY_ROOT: &str = "keycounter00";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum CounterOwner {
    /// A group has one counter per slug.
    Group(GroupId),
    /// Identified by a hash of its prefix. A key has one counter for all models, even if it moves.
    Key(String),
}

impl CounterOwner {
    pub fn key(prefix: &Prefix) -> Self {
        Self::Key(sha256_hex(prefix.as_str()).chars().take(24).collect())
    }
}

impl From<CounterOwner> for String {
    fn from(owner: CounterOwner) -> Self {
        match owner {
            CounterOwner::Group(id) => id.to_string(),
            CounterOwner::Key(hash) => format!("{KEY_ROOT}{hash}"),
        }
    }
}

impl TryFrom<String> for CounterOwner {
    type Error = MalformedId;

    fn try_from(text: String) -> Result<Self, MalformedId> {
        let id = GroupId::parse(&text)?;
        Ok(text.strip_prefix(KEY_ROOT).map_or(Self::Group(id), |hash| Self::Key(hash.to_owned())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_owner_round_trips_as_a_valid_group_id() {
        let key = CounterOwner::key(&Prefix::parse("sk-#/é 012345678").unwrap());
        assert!(GroupId::parse(&String::from(key.clone())).is_ok());
        for owner in [key, CounterOwner::Group(GroupId::random_root())] {
            assert_eq!(CounterOwner::try_from(String::from(owner.clone())).unwrap(), owner);
        }
    }
}
