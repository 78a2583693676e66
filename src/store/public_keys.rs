//! A workspace's public keys. Only the operator's CLI writes them.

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
    /// Replaces all public keys with `key`.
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

    /// Stores `keys`, unless they have changed since `current` was read.
    ///
    /// A retried write must not restore a key that was removed in between. Comparing keys cannot
    /// detect that (the ABA problem), so every write increments a revision. The CLI of 0.1 and 0.2
    /// replaces `public_key` without incrementing it, so that is compared too.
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
