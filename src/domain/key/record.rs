//! The stored record of a key.

use secrecy::SecretString;
use serde::{Deserialize, Serialize};

use super::api_key::{MAX_LENGTH, MIN_LENGTH};
use super::digest::Scheme;
use super::fingerprint::{Fingerprint, adopted_key_appears_in};
use super::restrictions::Restrictions;
use crate::domain::group::{Group, Lineage};
use crate::domain::id::{GroupId, Id};
use crate::domain::limits::{CounterScope, EffectiveLimit, Level, Limit, Mode};
use crate::domain::money::{BudgetLevel, EffectiveBudget};
use crate::domain::owner::CounterOwner;
use crate::domain::prefix::Prefix;
use crate::domain::secret::SecretHash;
use crate::domain::time::Timestamp;

/// The attributes that a client sets on a key and may change later.
pub struct KeyDetails {
    pub name: Option<String>,
    pub expires_at: Option<Timestamp>,
    pub enabled: bool,
    pub restrictions: Restrictions,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct KeyRecord {
    pub prefix: Prefix,
    pub hash: SecretHash,
    pub scheme: Option<Scheme>,
    pub group_id: GroupId,
    /// A copy of the group's mode, so that verify can read the counters in one batch with the
    /// groups.
    pub mode: Mode,
    pub name: Option<String>,
    pub created_at: Timestamp,
    pub expires_at: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub paused: bool,
    #[serde(default, skip_serializing_if = "Restrictions::is_empty")]
    pub restrictions: Restrictions,
    /// Accurate to within an hour.
    pub last_used_at: Option<Timestamp>,
    pub revoked_at: Option<Timestamp>,
    /// The id of the credential that revoked it. Releases before 0.4 did not record it.
    pub revoked_by: Option<Id>,
    pub revision: u64,
    /// A random secret that the store sets on creation. It is never returned to clients.
    #[serde(skip_serializing)]
    pub create_id: String,
}

impl KeyRecord {
    pub fn new(key: Fingerprint, group: &Group, details: KeyDetails, now: Timestamp) -> Self {
        Self {
            prefix: key.prefix,
            hash: key.hash,
            scheme: key.scheme,
            group_id: group.id.clone(),
            mode: group.mode,
            name: details.name,
            created_at: now,
            expires_at: details.expires_at,
            paused: !details.enabled,
            restrictions: details.restrictions,
            last_used_at: None,
            revoked_at: None,
            revoked_by: None,
            revision: 0,
            create_id: String::new(),
        }
    }

    /// `None` unless the key has limits of its own.
    pub fn counter_owner(&self) -> Option<CounterOwner> {
        self.restrictions.limits().next().map(|_| CounterOwner::key(&self.prefix))
    }

    pub fn counter_scope(&self) -> CounterScope {
        let keys = Vec::from_iter(self.counter_owner());
        let key_account = self.budget_level().map(|level| level.owner);
        CounterScope { group: self.group_id.clone(), mode: self.mode, keys, key_account }
    }

    /// The HMAC key that signs this key's reservations.
    pub fn reservation_secret(&self) -> SecretString {
        format!("{}{}", self.hash.hex(), self.create_id).into()
    }

    /// The key's own limits that match `filter`.
    pub fn key_level(&self, filter: impl Fn(&Limit) -> bool) -> Option<Level> {
        let limits = self.restrictions.limits().filter(|limit| filter(limit));
        let effective = |&limit| EffectiveLimit {
            limit,
            source_group: self.group_id.clone(),
            source_key: Some(self.prefix.clone()),
            follower_group: None,
        };
        let limits: Vec<_> = limits.map(effective).collect();
        (!limits.is_empty()).then(|| Level { owner: CounterOwner::key(&self.prefix), limits })
    }

    /// `None` unless the key has budgets of its own.
    pub fn budget_level(&self) -> Option<BudgetLevel> {
        let effective = |&budget| EffectiveBudget {
            budget,
            source_group: self.group_id.clone(),
            source_key: Some(self.prefix.clone()),
            follower_group: None,
        };
        let budgets: Vec<_> = self.restrictions.budgets.iter().map(effective).collect();
        (!budgets.is_empty())
            .then(|| BudgetLevel { owner: CounterOwner::key(&self.prefix), budgets })
    }

    /// Whether `text` contains the plaintext key, found by its prefix and confirmed by its hash.
    pub fn appears_in(&self, text: &str) -> bool {
        if let Some(scheme) = self.scheme {
            return adopted_key_appears_in(scheme, &self.hash, text);
        }
        let suffixes = text.char_indices().filter_map(|(at, _)| text.get(at..));
        suffixes.filter(|suffix| suffix.starts_with(self.prefix.as_str())).any(|suffix| {
            let start = |length| suffix.chars().take(length).collect::<String>().into();
            (MIN_LENGTH..=MAX_LENGTH).any(|length| self.hash.matches(&start(length)))
        })
    }
}

/// The limits that apply to a call and match `filter`, nearest first: those of every record that
/// the key matches, then those of its group and ancestors.
pub fn levels_for_key<'a>(
    records: impl IntoIterator<Item = &'a KeyRecord>,
    lineage: &Lineage,
    slug: &str,
    filter: impl Fn(&Limit) -> bool,
) -> Vec<Level> {
    let own = records.into_iter().filter_map(|record| record.key_level(&filter));
    own.chain(lineage.levels(slug, &filter)).collect()
}

/// The budgets that apply to a key's calls, in the same order as [`levels_for_key`].
pub fn budgets_for_key<'a>(
    records: impl IntoIterator<Item = &'a KeyRecord>,
    lineage: &Lineage,
) -> Vec<BudgetLevel> {
    records.into_iter().filter_map(KeyRecord::budget_level).chain(lineage.budget_levels()).collect()
}
