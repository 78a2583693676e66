//! The record kept of a key, how a presented key finds it, and whether it works.

use secrecy::SecretString;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::digest::{Digest, Scheme};
use super::group::{Group, Limit, Mode};
use super::id::GroupId;
use super::key::{ApiKey, MAX_LENGTH, MIN_LENGTH, Prefix};
use super::lineage::{EffectiveLimit, Level, Lineage};
use super::owner::Owner;
use super::restrictions::Restrictions;
use super::secret::SecretHash;
use super::timestamp::Timestamp;

/// Where a key's record is, and the hash that it holds.
pub struct Fingerprint {
    pub prefix: Prefix,
    pub hash: SecretHash,
    /// For an adopted key.
    scheme: Option<Scheme>,
}

impl Fingerprint {
    pub fn of_key(key: &ApiKey) -> Self {
        Self { prefix: key.prefix().clone(), hash: SecretHash::of(key.secret()), scheme: None }
    }

    pub fn of_digest(digest: &Digest) -> Self {
        let hash = SecretHash::of(&digest.canonical());
        Self { prefix: Prefix::stand_in(&hash), hash, scheme: Some(digest.scheme()) }
    }

    /// Every record that `key` could match: the registered one, and then one per scheme.
    pub fn all_of(key: &SecretString) -> Vec<Self> {
        let registered =
            Prefix::of(key).map(|prefix| Self { prefix, hash: SecretHash::of(key), scheme: None });
        let digests = Scheme::ALL.into_iter().filter_map(|scheme| Digest::of(scheme, key));
        registered.into_iter().chain(digests.map(|digest| Self::of_digest(&digest))).collect()
    }

    pub fn matches(&self, record: &KeyRecord) -> bool {
        record.hash.equals(&self.hash) && record.scheme == self.scheme
    }
}

/// What a caller may say about a key, and change later.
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
    /// The group's. It tells verify which counters to read with the groups.
    pub mode: Mode,
    pub name: Option<String>,
    pub created_at: Timestamp,
    pub expires_at: Option<Timestamp>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub paused: bool,
    #[serde(default, skip_serializing_if = "Restrictions::is_empty")]
    pub restrictions: Restrictions,
    /// To within an hour.
    pub last_used_at: Option<Timestamp>,
    pub revoked_at: Option<Timestamp>,
    pub revision: u64,
    /// Random, and never shown. The store sets it.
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
            revision: 0,
            create_id: String::new(),
        }
    }

    /// `None` unless it has limits of its own.
    pub fn own_counter(&self) -> Option<Owner> {
        self.restrictions.limits().next().map(|_| Owner::key(&self.prefix))
    }

    fn own_level(&self, wanted: impl Fn(&Limit) -> bool) -> Option<Level> {
        let limits = self.restrictions.limits().filter(|limit| wanted(limit));
        let in_force = |&limit| EffectiveLimit {
            limit,
            source_group: self.group_id.clone(),
            source_key: Some(self.prefix.clone()),
        };
        let limits: Vec<_> = limits.map(in_force).collect();
        (!limits.is_empty()).then(|| Level { owner: Owner::key(&self.prefix), limits })
    }

    /// Whether `text` holds the whole key, of which only the prefix and the hash are known here.
    pub fn appears_in(&self, text: &str) -> bool {
        if let Some(scheme) = self.scheme {
            return adopted_key_appears_in(scheme, &self.hash, text);
        }
        let tails = text.char_indices().filter_map(|(at, _)| text.get(at..));
        tails.filter(|tail| tail.starts_with(self.prefix.as_str())).any(|tail| {
            let start = |length| tail.chars().take(length).collect::<String>().into();
            (MIN_LENGTH..=MAX_LENGTH).any(|length| self.hash.matches(&start(length)))
        })
    }
}

/// The limits in force on a call that pass `wanted`, nearest first: those of every record that the
/// key matches, and then those of the group that it spends in.
pub fn levels<'a>(
    records: impl IntoIterator<Item = &'a KeyRecord>,
    lineage: &Lineage,
    slug: &str,
    wanted: impl Fn(&Limit) -> bool,
) -> Vec<Level> {
    let own = records.into_iter().filter_map(|record| record.own_level(&wanted));
    own.chain(lineage.levels(slug, &wanted)).collect()
}

/// Nothing shows where an adopted key starts, so each word is tried, as the key and as its digest.
pub fn adopted_key_appears_in(scheme: Scheme, hash: &SecretHash, text: &str) -> bool {
    let between_words = |mark: char| mark.is_whitespace() || ",;:$\"'`()<>[]".contains(mark);
    let words = text.split(between_words).filter(|word| !word.is_empty());
    let words = words.flat_map(|word| [word, word.trim_end_matches(['.', '!', '?'])]);
    std::iter::once(text).chain(words).any(|word| {
        let readings = [Digest::of(scheme, &word.into()), Digest::parse(scheme, word).ok()];
        readings.iter().flatten().any(|digest| hash.matches(&digest.canonical()))
    })
}

/// Whether a key works, models and limits aside. When several apply, the first does.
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

/// A key with the groups above it.
pub struct PlacedKey {
    pub key: KeyRecord,
    pub lineage: Lineage,
}

impl PlacedKey {
    pub fn is_live(&self) -> bool {
        self.key.revoked_at.is_none() && self.lineage.is_live()
    }

    pub fn state(&self, now: Timestamp) -> KeyState {
        if !self.is_live() {
            KeyState::Revoked
        } else if self.key.paused || self.lineage.upward().any(|group| group.paused) {
            KeyState::Disabled
        } else if self.key.expires_at.is_some_and(|end| end <= now) {
            KeyState::Expired
        } else {
            KeyState::Valid
        }
    }
}
