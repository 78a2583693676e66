//! Compares a row with what Keyward already has of its key. An import may only ever take access away
//! from such a key, and only with `--sync`.

use crate::domain::id::GroupId;
use crate::domain::record::KeyState;
use crate::domain::restrictions::Restrictions;
use crate::domain::timestamp::Timestamp;
use crate::import::plan::ImportOptions;
use crate::import::rows::row::{Row, RowAction};
use crate::wire::key::FoundKey;
use crate::wire::key_request::KeyChange;

pub enum RowOutcome {
    /// Registered or adopted by this run.
    Created(RowAction),
    AlreadyPresent,
    Updated,
    Skipped,
    Failed(String),
}

pub struct Reconciliation {
    /// The `PATCH` to send first.
    pub change: Option<KeyChange>,
    pub outcome: RowOutcome,
    /// What the key is held to afterwards.
    pub enforced: Restrictions,
}

/// `group` is where a live row belongs.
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
            // A key that is disabled only through its group would work again once the group is
            // resumed. So the key itself is paused too.
            KeyState::Valid | KeyState::Disabled if sync && existing.key.enabled => {
                let pause = KeyChange { enabled: Some(false), ..KeyChange::default() };
                Reconciliation { change: Some(pause), ..unchanged(RowOutcome::Updated) }
            }
            KeyState::Valid => failed(
                "this key is live here, but disabled or expired in the file: --sync pauses it",
            ),
            _ => unchanged(RowOutcome::Skipped),
        };
    }
    let is_paused = row.paused().is_some();
    if existing.state == KeyState::Revoked && is_paused {
        return unchanged(RowOutcome::Skipped);
    } else if existing.state == KeyState::Revoked {
        return failed("this key was revoked, and cannot be brought back");
    }

    let expires_earlier_in_file = expires_before(row.expires_at, existing.key.expires_at);
    let pauses = is_paused && existing.key.enabled;
    let limits = options.limits_of(row).filter(|_| sync && enforced.is_empty());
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
            "this key is live here, but paused in the file ({reason}): --sync pauses it"
        ))
    } else if expires_earlier_in_file {
        RowOutcome::Failed(
            "this key ends sooner in the file than here: --sync brings its expiry forward"
                .to_owned(),
        )
    } else {
        RowOutcome::AlreadyPresent
    };
    Reconciliation { change, outcome, enforced: limits.unwrap_or(enforced).clone() }
}

/// What a change of [`decide`] does to its key.
pub fn describe(change: &KeyChange) -> impl Iterator<Item = &'static str> + use<> {
    let parts = [
        (change.enabled.is_some(), "--sync has paused this key"),
        (change.expires_at.is_some(), "--sync has brought this key's expiry forward"),
        (change.allowed_models.is_some(), "--sync has given this key the file's models and limits"),
    ];
    parts.into_iter().filter_map(|(applies, note)| applies.then_some(note))
}

/// What holds the key back in Keyward and not in the file, and so would be lost by going back.
pub fn differences(row: &Row, existing: &FoundKey) -> Vec<&'static str> {
    if row.action == RowAction::Skip {
        return Vec::new();
    } else if existing.state == KeyState::Revoked {
        // The row of a key that is live in the file fails instead.
        return Vec::from_iter(row.paused().map(|_| "this key was revoked here, and stays so"));
    }
    let enforced = &existing.key.restrictions;
    let differences = [
        (
            existing.state == KeyState::Disabled && row.paused().is_none(),
            "this key is paused here, and stays so",
        ),
        (
            expires_before(existing.key.expires_at, row.expires_at),
            "this key ends sooner here than in the file, and stays so",
        ),
        (
            !enforced.is_empty() && row.restrictions().is_none_or(|own| !own.is_same_as(enforced)),
            "this key has other models or limits here than in the file, and keeps them",
        ),
    ];
    differences.into_iter().filter_map(|(applies, note)| applies.then_some(note)).collect()
}

/// `None` is never.
fn expires_before(one: Option<Timestamp>, other: Option<Timestamp>) -> bool {
    one.is_some() && (other.is_none() || one < other)
}
