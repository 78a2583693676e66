//! How a presented key finds its record.

use secrecy::SecretString;

use super::api_key::ApiKey;
use super::digest::{Digest, Scheme};
use super::record::KeyRecord;
use crate::domain::limits::MAX_RECORDS_PER_KEY;
use crate::domain::prefix::Prefix;
use crate::domain::secret::SecretHash;

const _: () = assert!(MAX_RECORDS_PER_KEY == 1 + Scheme::ALL.len());

/// The prefix under which a key's record is stored, and the hash that the record must have.
pub struct Fingerprint {
    pub prefix: Prefix,
    pub hash: SecretHash,
    /// Set for an adopted key.
    pub(super) scheme: Option<Scheme>,
}

impl Fingerprint {
    pub fn of_key(key: &ApiKey) -> Self {
        Self { prefix: key.prefix().clone(), hash: SecretHash::of(key.secret()), scheme: None }
    }

    pub fn of_digest(digest: &Digest) -> Self {
        let hash = SecretHash::of(&digest.canonical());
        Self { prefix: Prefix::synthetic(&hash), hash, scheme: Some(digest.scheme()) }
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

/// Whether `text` contains an adopted key or its digest. There is no prefix to search for, so every
/// word is tried as both.
pub fn adopted_key_appears_in(scheme: Scheme, hash: &SecretHash, text: &str) -> bool {
    let is_separator =
        |character: char| character.is_whitespace() || ",;:$\"'`()<>[]".contains(character);
    let words = text.split(is_separator).filter(|word| !word.is_empty());
    let words = words.flat_map(|word| [word, word.trim_end_matches(['.', '!', '?'])]);
    std::iter::once(text).chain(words).any(|word| {
        let digests = [Digest::of(scheme, &word.into()), Digest::parse(scheme, word).ok()];
        digests.iter().flatten().any(|digest| hash.matches(&digest.canonical()))
    })
}
