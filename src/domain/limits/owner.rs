//! Whose counter a limit is counted in.

use serde::{Deserialize, Serialize};

use crate::domain::id::{GroupId, MalformedId};
use crate::domain::prefix::Prefix;
use crate::domain::secret::sha256_hex;

/// A reservation names owners, and 0.2 refuses one with anything but group ids there. So a key's is
/// written as the id of a group below this root. No such group exists, so 0.2 finds no counter for it.
const KEY_ROOT: &str = "keycounter00";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum CounterOwner {
    /// It has a counter for each slug.
    Group(GroupId),
    /// By a hash of its prefix. It has one counter for all its models, wherever it moves.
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
    fn a_key_is_written_as_a_group_id_and_read_back_as_a_key() {
        let key = CounterOwner::key(&Prefix::parse("sk-#/é 012345678").unwrap());
        assert!(GroupId::parse(&String::from(key.clone())).is_ok());
        for owner in [key, CounterOwner::Group(GroupId::random_root())] {
            assert_eq!(CounterOwner::try_from(String::from(owner.clone())).unwrap(), owner);
        }
    }
}
