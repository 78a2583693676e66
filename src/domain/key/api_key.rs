//! A plaintext API key, and the rules that it must meet to be registered.

use secrecy::{ExposeSecret, SecretString};

use crate::domain::prefix::{PREFIX_LENGTH, Prefix};
use crate::domain::secret;

pub const MIN_LENGTH: usize = 32;
pub const MAX_LENGTH: usize = 128;
pub const MAX_NAME_LENGTH: usize = 1024;
const MIN_ENTROPY: f64 = 3.0;
/// Some keys have exactly 3 bits of entropy, but their floating-point sum comes out slightly lower.
const ENTROPY_EPSILON: f64 = 1e-13;

#[derive(Debug, thiserror::Error)]
pub enum InvalidKey {
    #[error("key length must be {MIN_LENGTH} to {MAX_LENGTH} characters, not {0}")]
    Length(usize),
    #[error("key entropy must be at least {MIN_ENTROPY:.1} bits per character")]
    Entropy,
    #[error("name must not contain the key or its digest, because names are stored in plain text")]
    ContainedInName,
}

impl Prefix {
    /// `None` unless `key` has a valid length: the prefix of a shorter key reveals too much of it.
    pub fn of(key: &SecretString) -> Option<Self> {
        let characters = key.expose_secret().chars();
        if !(MIN_LENGTH..=MAX_LENGTH).contains(&characters.clone().count()) {
            return None;
        }
        Self::parse(&characters.take(PREFIX_LENGTH).collect::<String>())
    }
}

/// A plaintext key that meets the rules.
#[derive(Debug)]
pub struct ApiKey {
    prefix: Prefix,
    secret: SecretString,
}

impl ApiKey {
    pub fn validate(secret: SecretString, name: Option<&str>) -> Result<Self, InvalidKey> {
        let text = secret.expose_secret();
        let prefix = Prefix::of(&secret).ok_or_else(|| InvalidKey::Length(text.chars().count()))?;
        if shannon_entropy(text) < MIN_ENTROPY - ENTROPY_EPSILON {
            return Err(InvalidKey::Entropy);
        }
        if name.is_some_and(|name| name.contains(text)) {
            return Err(InvalidKey::ContainedInName);
        }
        Ok(Self { prefix, secret })
    }

    pub fn mint() -> Self {
        let prefix = Prefix::random();
        Self { secret: secret::generate(&format!("{}.", prefix.as_str())), prefix }
    }

    pub fn prefix(&self) -> &Prefix {
        &self.prefix
    }

    pub fn secret(&self) -> &SecretString {
        &self.secret
    }
}

/// In bits per character.
pub fn shannon_entropy(text: &str) -> f64 {
    let mut characters: Vec<char> = text.chars().collect();
    characters.sort_unstable();
    let probabilities =
        characters.chunk_by(char::eq).map(|run| run.len() as f64 / characters.len() as f64);
    probabilities.map(|probability| -probability * probability.log2()).sum()
}
