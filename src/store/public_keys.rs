//! A workspace's public keys. Only the operator's CLI writes them.
//!
//! The first is in `public_key`, where releases that know of no second one look for it.

use super::dynamo::error::StoreError;
use super::dynamo::item::{ItemKey, number, text};
use super::dynamo::outcome::CommitOutcome;
use super::dynamo::write::{Write, WriteOutcome};
use super::handle::Store;
use super::items::format;
use crate::domain::id::Id;
use crate::domain::workspace::{PublicKey, PublicKeys, Workspace};

#[must_use]
#[derive(PartialEq, Eq)]
pub enum SetKeyOutcome {
    Set,
    NoSuchWorkspace,
}

impl Store {
    /// Makes `key` the only one, whatever was there.
    pub async fn set_public_key(
        &self,
        workspace: &Id,
        key: PublicKey,
    ) -> Result<SetKeyOutcome, StoreError> {
        let write = public_keys_update(workspace, PublicKeys::only(key), "attribute_exists(pk)");
        Ok(match self.table.write(&write).await? {
            WriteOutcome::Written(_) => SetKeyOutcome::Set,
            WriteOutcome::ConditionFailed(_) => SetKeyOutcome::NoSuchWorkspace,
        })
    }

    /// Stores `keys`, unless the workspace's have changed since it was read as `current`.
    ///
    /// A write whose reply is lost is sent again, and must not bring back a key that was removed
    /// in between. The keys alone cannot tell that from no change at all, so every write raises a
    /// revision. Earlier releases replace `public_key` without raising it, so that is compared too.
    pub async fn replace_public_keys(
        &self,
        current: &Workspace,
        keys: PublicKeys,
    ) -> Result<CommitOutcome, StoreError> {
        const UNCHANGED: &str = "attribute_exists(pk) \
            AND (attribute_not_exists(public_keys_revision) OR public_keys_revision = :revision) \
            AND (attribute_not_exists(public_key) OR public_key = :expected)";
        let write = public_keys_update(&current.id, keys, UNCHANGED)
            .value(":revision", number(current.public_keys_revision))
            .value(":expected", text(current.public_key.map(String::from).unwrap_or_default()));
        let is_applied = match self.table.write(&write).await? {
            WriteOutcome::Written(_) => true,
            WriteOutcome::ConditionFailed(None) => false,
            WriteOutcome::ConditionFailed(Some(item)) => {
                format::decode::<Workspace>(item)?.public_keys() == Some(keys)
            }
        };
        Ok(if is_applied { CommitOutcome::Committed } else { CommitOutcome::Conflict })
    }
}

fn public_keys_update(workspace: &Id, keys: PublicKeys, condition: &str) -> Write {
    let update = |second: &str| {
        let update = format!("SET public_key = :first{second} ADD public_keys_revision :one");
        Write::update(ItemKey::workspace(workspace), &update, condition)
            .value(":first", text(String::from(keys.first)))
            .value(":one", number(1))
    };
    match keys.second {
        Some(key) => {
            update(", second_public_key = :second").value(":second", text(String::from(key)))
        }
        None => update(" REMOVE second_public_key"),
    }
}
