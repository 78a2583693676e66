//! Reconciles a row with a key that already exists in Keyward. An import only ever reduces such a
//! key's access, and only with `--sync`.

use crate::domain::id::GroupId;
use crate::domain::key::{KeyState, Restrictions};
use crate::domain::time::Timestamp;
use crate::import::plan::ImportOptions;
use crate::import::rows::row::{Row, RowAction};
use crate::wire::key::FoundKey;
use crate::wire::key_request::KeyChange;

pub enum RowOutcome {
    /// Registered or adopted by this import.
    Created(RowAction),
    AlreadyPresent,
    Updated,
    Skipped,
    Failed(String),
}

pub struct Reconciliation {
    /// The `PATCH` to send, if any.
    pub change: Option<KeyChange>,
    pub outcome: RowOutcome,
    /// The key's restrictions after the change.
    pub enforced: Restrictions,
}

/// Decides what to do with a row whose key exists. `group` is the group of an active row.
pub fn decide(
    row: &Row,
    group: Option<&GroupId>,
    existing: &FoundKey,
    options: &ImportOptions,
) -> Reconciliation {
    let (sync, enforced) = (options.sync, &existing.key.restrictions);
    let unchanged = |outcome| Reconciliation { change: None, outcome, enforced: enforced.clone() };
    let failed = |message: &str| unchanged(RowOutcome::Failed(message.to_owned()));
    if row.action == RowAction::Skip {
        return match existing.state {
            // A key that is disabled only through its group would work again when the group is
            // resumed, so pause the key itself too.
            KeyState::Valid | KeyState::Disabled if sync && existing.key.enabled => {
                let pause = KeyChange { enabled: Some(false), ..KeyChange::default() };
                Reconciliation { change: Some(pause), ..unchanged(RowOutcome::Updated) }
            }
            KeyState::Valid => failed(
                "this key is active in Keyward, but disabled or expired in the file: --sync pauses it",
            ),
            _ => unchanged(RowOutcome::Skipped),
        };
    }
    let is_paused = row.paused().is_some();
    if existing.state == KeyState::Revoked && is_paused {
        return unchanged(RowOutcome::Skipped);
    } else if existing.state == KeyState::Revoked {
        return failed("this key was revoked, and cannot be restored");
    }

    let expires_earlier_in_file = expires_before(row.expires_at, existing.key.expires_at);
    let pauses = is_paused && existing.key.enabled;
    let limits = options.limits_of(row).filter(|_| sync && !enforced.has_models_or_limits());
    let change =
        (sync && (expires_earlier_in_file || pauses || limits.is_some())).then(|| KeyChange {
            expires_at: expires_earlier_in_file.then_some(row.expires_at),
            enabled: pauses.then_some(false),
            allowed_models: limits.map(|own| own.allowed_models.clone()),
            rate_limits: limits.map(|own| own.rate_limits.clone()),
            usage_limits: limits.map(|own| own.usage_limits.clone()),
            ..KeyChange::default()
        });
    let outcome = if group != Some(&existing.group_id) {
        let synced = if change.is_some() { ", where --sync has restricted it" } else { "" };
        RowOutcome::Failed(format!(
            "this key is in another group, {}{synced}: `keyward key update` moves it",
            existing.group_id
        ))
    } else if change.is_some() {
        RowOutcome::Updated
    } else if existing.state == KeyState::Disabled {
        RowOutcome::AlreadyPresent
    } else if let Some(reason) = row.paused().filter(|_| existing.state == KeyState::Valid) {
        RowOutcome::Failed(format!(
            "this key is active in Keyward, but paused in the file ({reason}): --sync pauses it"
        ))
    } else if expires_earlier_in_file {
        RowOutcome::Failed(
            "this key expires earlier in the file than in Keyward: --sync shortens its expiry"
                .to_owned(),
        )
    } else {
        RowOutcome::AlreadyPresent
    };
    Reconciliation { change, outcome, enforced: limits.unwrap_or(enforced).clone() }
}

/// Describes a change made by [`decide`].
pub fn describe(change: &KeyChange) -> impl Iterator<Item = &'static str> + use<> {
    let parts = [
        (change.enabled.is_some(), "--sync has paused this key"),
        (change.expires_at.is_some(), "--sync has shortened this key's expiry"),
        (change.allowed_models.is_some(), "--sync has given this key the file's models and limits"),
    ];
    parts.into_iter().filter_map(|(applies, note)| applies.then_some(note))
}

/// Lists the ways in which the key is more restricted in Keyward than in the file. A rollback to
/// the source system would lose these.
pub fn differences(row: &Row, existing: &FoundKey) -> Vec<&'static str> {
    if row.action == RowAction::Skip {
        return Vec::new();
    } else if existing.state == KeyState::Revoked {
        // If the key is active in the file, its row fails instead.
        return Vec::from_iter(
            row.paused().map(|_| "this key is revoked in Keyward, and stays revoked"),
        );
    }
    let enforced = &existing.key.restrictions;
    let differences = [
        (
            existing.state == KeyState::Disabled && row.paused().is_none(),
            "this key is paused in Keyward, and stays paused",
        ),
        (
            expires_before(existing.key.expires_at, row.expires_at),
            "this key expires earlier in Keyward than in the file, and keeps its expiry",
        ),
        (
            enforced.has_models_or_limits()
                && row.restrictions().is_none_or(|own| !own.has_same_models_and_limits(enforced)),
            "this key has different models or limits in Keyward than in the file, and keeps them",
        ),
    ];
    differences.into_iter().filter_map(|(applies, note)| applies.then_some(note)).collect()
}

/// `None` means no expiry.
fn expires_before(one: Option<Timestamp>, other: Option<Timestamp>) -> bool {
    one.is_some() && (other.is_none() || one < other)
}
