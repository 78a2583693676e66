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

#[cfg(test)]
mod tests {
    use super::*;

    fn cycle(alphabet: &str, length: usize) -> String {
        alphabet.chars().cycle().take(length).collect()
    }

    #[test]
    fn validation_checks_length_in_characters_and_entropy() {
        let cases = [
            (cycle("abcdefghij", 31), Err("length")),
            (cycle("abcdefghij", 32), Ok(())),
            (cycle("abcdefghij", 128), Ok(())),
            (cycle("abcdefghij", 129), Err("length")),
            (cycle("äöüßéèêëàâ", 128), Ok(())),
            (cycle("äöüßéèêëàâ", 16), Err("length")),
            // Eight equally frequent characters have exactly 3 bits, and seven have 2.8.
            (cycle("abcdefgh", 40), Ok(())),
            (cycle("abcdefg", 42), Err("entropy")),
            (cycle("a", 64), Err("entropy")),
        ];
        for (key, expected) in cases {
            let result =
                ApiKey::validate(key.as_str().into(), None).map(drop).map_err(
                    |error| match error {
                        InvalidKey::Length(_) => "length",
                        InvalidKey::Entropy => "entropy",
                        InvalidKey::ContainedInName => "name",
                    },
                );
            assert_eq!(result, expected, "{key}");
        }
    }

    #[test]
    fn a_name_may_contain_the_prefix_but_not_the_key() {
        let key = cycle("abcdefghij", 32);
        for (name, is_valid) in [(cycle("abcdefghij", 31), true), (format!("my {key}!"), false)] {
            assert_eq!(
                ApiKey::validate(key.as_str().into(), Some(&name)).is_ok(),
                is_valid,
                "{name}"
            );
        }
    }

    #[test]
    fn the_prefix_is_the_first_16_characters_and_debug_hides_the_rest() {
        let key = ApiKey::validate("ключ-0123456789ABCDEFGHIJKLMNOPQ".into(), None).unwrap();
        assert_eq!(key.prefix().as_str(), "ключ-0123456789A");
        assert!(!format!("{key:?}").contains("BCDEF"));
    }

    #[test]
    fn a_minted_key_is_valid_and_starts_with_its_prefix() {
        let minted = ApiKey::mint();
        let validated = ApiKey::validate(minted.secret().clone(), None).unwrap();
        assert_eq!(validated.prefix(), minted.prefix());
    }
}
