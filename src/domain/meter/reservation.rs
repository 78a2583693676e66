//! What a verify took in tokens, and where, for a later report to settle.
//!
//! Storing that would cost every verify another write, so the caller holds it. A forged one could
//! give back tokens that were never taken, so it is sealed with an HMAC. The HMAC's key is a random
//! value that the key's record already holds, and that no route shows.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use hmac::{Hmac, KeyInit, Mac};
use serde::{Deserialize, Serialize};
use sha2::Sha256;

use crate::domain::group::{Mode, Unit};
use crate::domain::id::{GroupId, Id};
use crate::domain::record::KeyRecord;
use crate::domain::timestamp::Timestamp;

const LIFETIME_SECONDS: i64 = 24 * 60 * 60;

#[derive(Deserialize)]
pub struct Reservation {
    pub id: Id,
    pub issued_at: Timestamp,
    pub tokens: u64,
    /// The key's at the time. The call stays there if the key moves.
    pub group: GroupId,
    pub mode: Mode,
    pub taken: Vec<Taken>,
}

/// The token limits that were charged at one level, and that counter's time then.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Taken(pub GroupId, pub Timestamp, pub Vec<Unit>);

/// As it was presented. What it claims may say what to read, and nothing else until it is opened.
pub struct Sealed {
    pub claims: Reservation,
    payload: Vec<u8>,
    tag: Vec<u8>,
}

fn mac(key: &KeyRecord, slug: &str, payload: &[u8]) -> Option<Hmac<Sha256>> {
    let secret = format!("{}{}", key.hash.hex(), key.create_id);
    let mac = Hmac::<Sha256>::new_from_slice(secret.as_bytes()).ok()?;
    Some(
        mac.chain_update((slug.len() as u64).to_be_bytes())
            .chain_update(slug)
            .chain_update(payload),
    )
}

impl Reservation {
    pub fn new(key: &KeyRecord, tokens: u64, taken: Vec<Taken>, issued_at: Timestamp) -> Self {
        let (group, mode) = (key.group_id.clone(), key.mode);
        Self { id: Id::random(), issued_at, tokens, group, mode, taken }
    }

    pub fn seal(&self, key: &KeyRecord, slug: &str) -> Option<String> {
        let Self { id, issued_at, tokens, group, mode, taken } = self;
        let payload = serde_json::to_vec(&(id, issued_at, tokens, group, mode, taken)).ok()?;
        let tag = mac(key, slug, &payload)?.finalize().into_bytes();
        Some(BASE64_URL_SAFE_NO_PAD.encode([tag.as_slice(), &payload].concat()))
    }
}

impl Sealed {
    pub fn parse(text: &str) -> Option<Self> {
        let mut tag = BASE64_URL_SAFE_NO_PAD.decode(text).ok().filter(|bytes| bytes.len() > 32)?;
        let payload = tag.split_off(32);
        Some(Self { claims: serde_json::from_slice(&payload).ok()?, payload, tag })
    }

    /// `None` unless it was issued for one of these records and this slug, and is still good.
    pub fn open(self, records: &[KeyRecord], slug: &str, now: Timestamp) -> Option<Reservation> {
        let is_ours = |key| {
            mac(key, slug, &self.payload).is_some_and(|mac| mac.verify_slice(&self.tag).is_ok())
        };
        let is_good = records.iter().any(is_ours)
            && now < self.claims.issued_at.plus_seconds(LIFETIME_SECONDS);
        is_good.then_some(self.claims)
    }
}
