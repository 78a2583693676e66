//! A signed record of the tokens that a verify charged and the money that it held, for the later
//! report to settle.
//!
//! Storing it would cost every verify another write, so the caller holds it. A forged one could
//! refund tokens that were never charged, so it is signed with an HMAC, keyed by a random secret in
//! the key's record that no route returns.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use hmac::{Hmac, KeyInit, Mac};
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};
use sha2::Sha256;

use super::counter::Counter;
use super::level::{EffectiveLimit, Level, Mode};
use super::limit::{Limit, LimitType, Unit};
use crate::domain::id::{GroupId, Id};
use crate::domain::money::BillingTerms;
use crate::domain::owner::CounterOwner;
use crate::domain::prefix::Prefix;
use crate::domain::time::Timestamp;

pub const RESERVATION_LIFETIME_SECONDS: i64 = 24 * 60 * 60;

#[derive(Deserialize)]
pub struct Reservation {
    pub id: Id,
    pub issued_at: Timestamp,
    pub tokens: u64,
    /// The key's group at admission. The call is billed there even if the key moves.
    pub group: GroupId,
    pub mode: Mode,
    pub reserved_levels: Vec<ReservedLevel>,
    /// `None` if the model had no price.
    #[serde(default)]
    pub billing: Option<BillingTerms>,
}

/// One charged counter: its owner, its clock at the time, and the units of its token limits.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReservedLevel(pub CounterOwner, pub Timestamp, pub Vec<Unit>);

impl ReservedLevel {
    /// Reconstructs the level's limits, well enough to charge them without a check. That uses a
    /// threshold only as a leaky bucket's drain rate, which `counter` records.
    pub fn to_level(&self, counter: &Counter, group: &GroupId) -> Level {
        let Self(owner, _, units) = self;
        let limits = units.iter().map(|&unit| {
            let bucket = counter.buckets.get(&(LimitType::Token, unit));
            let newest_mark = bucket.and_then(|bucket| bucket.marks.values().next_back());
            let threshold = newest_mark.map_or(0, |mark| mark.rate);
            let limit = Limit { kind: LimitType::Token, unit, threshold };
            EffectiveLimit {
                limit,
                source_group: group.clone(),
                source_key: None,
                follower_group: None,
            }
        });
        Level { owner: owner.clone(), limits: limits.collect() }
    }

    /// 0.3 writes a monthly limit as an extra entry with no units. This folds it into its level.
    fn merge_legacy_entries(entries: Vec<Self>) -> Vec<Self> {
        let mut levels: Vec<Self> = Vec::new();
        for Self(owner, time, units) in entries {
            let units = if units.is_empty() { vec![Unit::Month] } else { units };
            match levels.last_mut() {
                Some(Self(last, _, earlier)) if *last == owner => earlier.extend(units),
                _ => levels.push(Self(owner, time, units)),
            }
        }
        levels
    }
}

/// A reservation whose signature has not been verified. Until then, its claims may only be used to
/// choose what to read.
pub struct UnverifiedReservation {
    pub claims: Reservation,
    payload: Vec<u8>,
    tag: Vec<u8>,
}

fn mac(secret: &SecretString, slug: &str, payload: &[u8]) -> Option<Hmac<Sha256>> {
    let mac = Hmac::<Sha256>::new_from_slice(secret.expose_secret().as_bytes()).ok()?;
    Some(
        mac.chain_update((slug.len() as u64).to_be_bytes())
            .chain_update(slug)
            .chain_update(payload),
    )
}

impl Reservation {
    /// The per-key counters that it charged, other than that of the record under `prefix`.
    pub fn other_key_levels(&self, prefix: &Prefix) -> impl Iterator<Item = &ReservedLevel> {
        let own = CounterOwner::key(prefix);
        self.reserved_levels.iter().filter(move |ReservedLevel(owner, ..)| {
            matches!(owner, CounterOwner::Key(_)) && *owner != own
        })
    }

    pub fn sign(&self, secret: &SecretString, slug: &str) -> Option<String> {
        let Self { id, issued_at, tokens, group, mode, reserved_levels: levels, billing } = self;
        let payload = match billing {
            // 0.3 can settle this form, and rejects the other rather than settle it for free.
            None => serde_json::to_vec(&(id, issued_at, tokens, group, mode, levels)),
            Some(terms) => serde_json::to_vec(&(id, issued_at, tokens, group, mode, levels, terms)),
        };
        let payload = payload.ok()?;
        let tag = mac(secret, slug, &payload)?.finalize().into_bytes();
        Some(BASE64_URL_SAFE_NO_PAD.encode([tag.as_slice(), &payload].concat()))
    }
}

impl UnverifiedReservation {
    pub fn parse(text: &str) -> Option<Self> {
        let mut tag = BASE64_URL_SAFE_NO_PAD.decode(text).ok().filter(|bytes| bytes.len() > 32)?;
        let payload = tag.split_off(32);
        let mut claims: Reservation = serde_json::from_slice(&payload).ok()?;
        claims.reserved_levels = ReservedLevel::merge_legacy_entries(claims.reserved_levels);
        Some(Self { claims, payload, tag })
    }

    /// `None` unless it was signed with one of `secrets` for this slug, and has not expired.
    pub fn verify(
        self,
        mut secrets: impl Iterator<Item = SecretString>,
        slug: &str,
        now: Timestamp,
    ) -> Option<Reservation> {
        let is_signed = secrets.any(|secret| {
            mac(&secret, slug, &self.payload).is_some_and(|mac| mac.verify_slice(&self.tag).is_ok())
        });
        let is_expired = now >= self.claims.issued_at.plus_seconds(RESERVATION_LIFETIME_SECONDS);
        (is_signed && !is_expired).then_some(self.claims)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn level(id: &str, units: &[Unit]) -> ReservedLevel {
        let owner = CounterOwner::Group(GroupId::parse(id).unwrap());
        ReservedLevel(owner, Timestamp::default(), units.to_vec())
    }

    fn levels() -> Vec<ReservedLevel> {
        vec![
            level("cccccccccccc", &[Unit::Minute, Unit::Day, Unit::Month]),
            level("bbbbbbbbbbbb", &[Unit::Month]),
            level("aaaaaaaaaaaa", &[Unit::Day]),
        ]
    }

    fn sign(reserved_levels: Vec<ReservedLevel>) -> UnverifiedReservation {
        let reservation = Reservation {
            id: Id::random(),
            issued_at: Timestamp::default(),
            tokens: 100,
            group: GroupId::random_root(),
            mode: Mode::Cascading,
            reserved_levels,
            billing: None,
        };
        UnverifiedReservation::parse(&reservation.sign(&"secret".into(), "model").unwrap()).unwrap()
    }

    #[test]
    fn levels_round_trip_in_both_encodings_of_a_monthly_limit() {
        let legacy = vec![
            level("cccccccccccc", &[Unit::Minute, Unit::Day]),
            level("cccccccccccc", &[]),
            level("bbbbbbbbbbbb", &[]),
            level("aaaaaaaaaaaa", &[Unit::Day]),
        ];
        for encoded in [levels(), legacy] {
            assert_eq!(sign(encoded).claims.reserved_levels, levels());
        }
    }

    #[test]
    fn verification_needs_the_secret_and_the_slug_and_expires_after_a_day() {
        let cases = [
            ("secret", "model", RESERVATION_LIFETIME_SECONDS - 1, true),
            ("secret", "model", RESERVATION_LIFETIME_SECONDS, false),
            ("other", "model", 0, false),
            ("secret", "other", 0, false),
        ];
        for (secret, slug, age, is_valid) in cases {
            let secrets = ["unrelated", secret].map(SecretString::from).into_iter();
            let verified =
                sign(levels()).verify(secrets, slug, Timestamp::default().plus_seconds(age));
            assert_eq!(verified.is_some(), is_valid, "{secret} {slug} {age}");
        }
    }
}
