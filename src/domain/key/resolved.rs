//! A key with its groups, and its state.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::record::KeyRecord;
use crate::domain::group::Lineage;
use crate::domain::id::Id;
use crate::domain::time::Timestamp;

/// A key's state, regardless of models and limits. If several apply, the first listed wins.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Serialize,
    Deserialize,
    ToSchema,
    strum::Display,
)]
#[serde(rename_all = "UPPERCASE")]
#[strum(serialize_all = "UPPERCASE")]
pub enum KeyState {
    Revoked,
    Disabled,
    Expired,
    Valid,
}

/// A key record with its group and that group's ancestors.
pub struct ResolvedKey {
    pub key: KeyRecord,
    pub lineage: Lineage,
}

impl ResolvedKey {
    /// The record that decides a key's state, among all that it matches. A key is valid only while
    /// they all are, so that adopting it cannot undo a revocation.
    pub fn deciding(matches: &[Self], now: Timestamp) -> Option<&Self> {
        matches.iter().min_by_key(|resolved| resolved.state(now))
    }

    pub fn is_live(&self) -> bool {
        self.key.revoked_at.is_none() && self.lineage.is_live()
    }

    /// When the key was revoked or one of its groups deleted, whichever came first, and by which
    /// credential.
    pub fn revocation(&self) -> Option<(Timestamp, Option<&Id>)> {
        let own = (self.key.revoked_at, &self.key.revoked_by);
        let groups = self.lineage.self_and_ancestors().map(|it| (it.deleted_at, &it.deleted_by));
        let all = [own].into_iter().chain(groups).filter_map(|(at, by)| Some((at?, by.as_ref())));
        all.min_by_key(|&(at, _)| at)
    }

    pub fn state(&self, now: Timestamp) -> KeyState {
        if !self.is_live() {
            KeyState::Revoked
        } else if self.key.paused || self.lineage.self_and_ancestors().any(|group| group.paused) {
            KeyState::Disabled
        } else if self.key.expires_at.is_some_and(|end| end <= now) {
            KeyState::Expired
        } else {
            KeyState::Valid
        }
    }
}
