//! Compares a row with what Keyward already has of its key. An import may only ever take access away
//! from such a key, and only with `--sync`.

use crate::domain::id::GroupId;
use crate::domain::key::{KeyState, Restrictions};
use crate::domain::time::Timestamp;
use crate::import::plan::Options;
use crate::import::read::row::{Action, Row};
use crate::wire::key::FoundKey;
use crate::wire::key_request::KeyChange;

pub enum Outcome {
    /// Registered or adopted by this run.
    Arrived(Action),
    AlreadyPresent,
    Updated,
    Skipped,
    Failed(String),
}

pub struct Decision {
    /// The `PATCH` to send first.
    pub change: Option<KeyChange>,
    pub outcome: Outcome,
    /// What the key is held to afterwards.
    pub held: Restrictions,
}

/// `group` is where a live row belongs.
pub fn decide(row: &Row, group: Option<&GroupId>, here: &FoundKey, options: &Options) -> Decision {
    let (syncs, held) = (options.syncs, &here.key.restrictions);
    let unchanged = |outcome| Decision { change: None, outcome, held: held.clone() };
    let failed = |message: &str| unchanged(Outcome::Failed(message.to_owned()));
    if row.action == Action::Skip {
        return match here.state {
            // A key that is disabled only through its group would work again once the group is
            // resumed. So the key itself is paused too.
            KeyState::Valid | KeyState::Disabled if syncs && here.key.enabled => {
                let pause = KeyChange { enabled: Some(false), ..KeyChange::default() };
                Decision { change: Some(pause), ..unchanged(Outcome::Updated) }
            }
            KeyState::Valid => failed(
                "this key is live here, but disabled or expired in the file: --sync pauses it",
            ),
            _ => unchanged(Outcome::Skipped),
        };
    }
    let is_paused = row.paused().is_some();
    if here.state == KeyState::Revoked && is_paused {
        return unchanged(Outcome::Skipped);
    } else if here.state == KeyState::Revoked {
        return failed("this key was revoked, and cannot be brought back");
    }

    let ends_sooner_in_file = ends_before(row.expires_at, here.key.expires_at);
    let pauses = is_paused && here.key.enabled;
    let limits = options.limits_of(row).filter(|_| syncs && held.is_empty());
    let change =
        (syncs && (ends_sooner_in_file || pauses || limits.is_some())).then(|| KeyChange {
            expires_at: ends_sooner_in_file.then_some(row.expires_at),
            enabled: pauses.then_some(false),
            allowed_models: limits.map(|own| own.allowed_models.clone()),
            rate_limits: limits.map(|own| own.rate_limits.clone()),
            usage_limits: limits.map(|own| own.usage_limits.clone()),
            ..KeyChange::default()
        });
    let outcome = if group != Some(&here.group_id) {
        let synced = if change.is_some() { ", where --sync has restricted it" } else { "" };
        Outcome::Failed(format!(
            "this key is in another group, {}{synced}: `keyward key update` moves it",
            here.group_id
        ))
    } else if change.is_some() {
        Outcome::Updated
    } else if here.state == KeyState::Disabled {
        Outcome::AlreadyPresent
    } else if let Some(reason) = row.paused().filter(|_| here.state == KeyState::Valid) {
        Outcome::Failed(format!(
            "this key is live here, but paused in the file ({reason}): --sync pauses it"
        ))
    } else if ends_sooner_in_file {
        Outcome::Failed(
            "this key ends sooner in the file than here: --sync brings its expiry forward"
                .to_owned(),
        )
    } else {
        Outcome::AlreadyPresent
    };
    Decision { change, outcome, held: limits.unwrap_or(held).clone() }
}

/// What a change of [`decide`] does to its key.
pub fn describe(change: &KeyChange) -> impl Iterator<Item = &'static str> + use<> {
    let parts = [
        (change.enabled.is_some(), "--sync has paused this key"),
        (change.expires_at.is_some(), "--sync has brought this key's expiry forward"),
        (change.allowed_models.is_some(), "--sync has given this key the file's models and limits"),
    ];
    parts.into_iter().filter_map(|(holds, note)| holds.then_some(note))
}

/// What holds the key back in Keyward and not in the file, and so would be lost by going back.
pub fn differences(row: &Row, here: &FoundKey) -> Vec<&'static str> {
    if row.action == Action::Skip {
        return Vec::new();
    } else if here.state == KeyState::Revoked {
        // The row of a key that is live in the file fails instead.
        return Vec::from_iter(row.paused().map(|_| "this key was revoked here, and stays so"));
    }
    let held = &here.key.restrictions;
    let differences = [
        (
            here.state == KeyState::Disabled && row.paused().is_none(),
            "this key is paused here, and stays so",
        ),
        (
            ends_before(here.key.expires_at, row.expires_at),
            "this key ends sooner here than in the file, and stays so",
        ),
        (
            !held.is_empty() && row.restrictions().is_none_or(|own| !own.is_equivalent_to(held)),
            "this key has other models or limits here than in the file, and keeps them",
        ),
    ];
    differences.into_iter().filter_map(|(holds, note)| holds.then_some(note)).collect()
}

/// `None` is never.
fn ends_before(one: Option<Timestamp>, other: Option<Timestamp>) -> bool {
    one.is_some() && (other.is_none() || one < other)
}
