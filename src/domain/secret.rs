//! Secrets and their hashes are different types, and only the hash can be serialised.
//!
//! The hash is a plain SHA-256: it runs on every request, and a high-entropy key needs no key
//! stretching.

use rand::distr::{Alphanumeric, SampleString};
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

/// 43 characters of base 62 carry 256 bits.
const RANDOM_LENGTH: usize = 43;

/// A new secret: `public_part` followed by 256 random bits.
pub fn generate(public_part: &str) -> SecretString {
    let mut secret = public_part.to_owned();
    Alphanumeric.append_string(&mut rand::rng(), &mut secret, RANDOM_LENGTH);
    secret.into()
}

pub fn sha256_hex(text: &str) -> String {
    hex::encode(Sha256::digest(text))
}

/// `sha256:` and the digest in hex. The tag leaves room for another scheme.
#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct SecretHash(String);

impl SecretHash {
    const SCHEME: &str = "sha256:";

    pub fn of(secret: &SecretString) -> Self {
        Self(format!("{}{}", Self::SCHEME, sha256_hex(secret.expose_secret())))
    }

    pub fn matches(&self, secret: &SecretString) -> bool {
        self.equals(&Self::of(secret))
    }

    /// Compares in constant time.
    pub fn equals(&self, other: &Self) -> bool {
        self.0.as_bytes().ct_eq(other.0.as_bytes()).into()
    }

    pub fn hex(&self) -> &str {
        self.0.trim_start_matches(Self::SCHEME)
    }
}

impl TryFrom<String> for SecretHash {
    type Error = &'static str;

    /// An unknown scheme is an error, so that it cannot be mistaken for a wrong key.
    fn try_from(text: String) -> Result<Self, Self::Error> {
        if text.starts_with(Self::SCHEME) { Ok(Self(text)) } else { Err("unknown hash scheme") }
    }
}
