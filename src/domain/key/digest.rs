//! Digests of keys whose plaintext the previous system did not keep.

use base64::Engine;
use base64::alphabet::{STANDARD, URL_SAFE};
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256, Sha512};
use strum::{Display, EnumString};
use utoipa::ToSchema;

/// Shorter input could be brute-forced, so it never matches an adopted digest.
pub const MIN_HASHED_LENGTH: usize = 16;
pub const MAX_ADOPTED_LENGTH: usize = 512;

/// The unsalted hash function, and the part of the key that was hashed.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    Display,
    EnumString,
    Serialize,
    Deserialize,
    ToSchema,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Scheme {
    #[default]
    Sha256,
    Sha512,
    Sha256AfterBar,
    Sha256AfterUnderscore,
}

impl Scheme {
    /// In order of precedence: a key that matches several records is charged to the first one's
    /// group.
    pub const ALL: [Self; 4] =
        [Self::Sha256, Self::Sha512, Self::Sha256AfterBar, Self::Sha256AfterUnderscore];

    fn digest_bytes(self) -> usize {
        if self == Self::Sha512 { 64 } else { 32 }
    }

    fn hashed_part(self, key: &str) -> Option<&str> {
        match self {
            Self::Sha256 | Self::Sha512 => Some(key),
            Self::Sha256AfterBar => Some(key.split_once('|')?.1),
            Self::Sha256AfterUnderscore => Some(key.rsplit_once('_')?.1),
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("digest must be {} bytes for the scheme {scheme}, in hex, base64 or base64url", .scheme.digest_bytes())]
pub struct MalformedDigest {
    scheme: Scheme,
}

/// Some systems accept a digest in place of its key (pass-the-hash), so it is handled as a secret.
#[derive(Clone, Debug)]
pub struct Digest {
    scheme: Scheme,
    hex: SecretString,
}

impl Digest {
    pub fn parse(scheme: Scheme, text: &str) -> Result<Self, MalformedDigest> {
        // Hex is also valid base64, so truncated hex must not fall back to base64.
        let bytes = if text.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            hex::decode(text).ok()
        } else {
            let padded_or_not = GeneralPurposeConfig::new()
                .with_decode_padding_mode(DecodePaddingMode::Indifferent);
            let alphabet = if text.contains(['-', '_']) { &URL_SAFE } else { &STANDARD };
            GeneralPurpose::new(alphabet, padded_or_not).decode(text).ok()
        };
        match bytes {
            Some(bytes) if bytes.len() == scheme.digest_bytes() => {
                Ok(Self { scheme, hex: hex::encode(bytes).into() })
            }
            _ => Err(MalformedDigest { scheme }),
        }
    }

    /// `None` if the key cannot match under this scheme.
    pub fn of(scheme: Scheme, key: &SecretString) -> Option<Self> {
        let key = key.expose_secret();
        let part = scheme.hashed_part(key)?;
        if key.chars().count() > MAX_ADOPTED_LENGTH || part.chars().count() < MIN_HASHED_LENGTH {
            return None;
        }
        let hex = match scheme {
            Scheme::Sha512 => hex::encode(Sha512::digest(part)),
            _ => hex::encode(Sha256::digest(part)),
        };
        Some(Self { scheme, hex: hex.into() })
    }

    pub fn scheme(&self) -> Scheme {
        self.scheme
    }

    pub fn hex(&self) -> &SecretString {
        &self.hex
    }

    /// The canonical form, `scheme:hex`. Only a hash of it is stored.
    pub fn canonical(&self) -> SecretString {
        format!("{}:{}", self.scheme, self.hex.expose_secret()).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECRET: &str = "0123456789abcdef";
    /// From `sha256sum`.
    const SHA256: &str = "9f9f5111f7b27a781f1f1ddde5ebc2dd2b796bfc7365c9c28b548e564176929f";

    fn hex_of(digest: Digest) -> String {
        digest.hex().expose_secret().to_owned()
    }

    #[test]
    fn every_encoding_parses_to_the_same_digest() {
        let base64 = "n59REfeyengfHx3d5evC3St5a/xzZcnCi1SOVkF2kp8=";
        let base64url = base64.replace('+', "-").replace('/', "_");
        assert_ne!(base64, base64url);
        for text in
            [SHA256, &SHA256.to_uppercase(), base64, base64.trim_end_matches('='), &base64url]
        {
            assert_eq!(hex_of(Digest::parse(Scheme::Sha256, text).unwrap()), SHA256, "{text}");
        }
    }

    #[test]
    fn a_digest_of_the_wrong_length_is_rejected() {
        // 43 hex digits would decode as 32 bytes of base64.
        let truncated = "0".repeat(43);
        let cases = [(Scheme::Sha512, SHA256), (Scheme::Sha256, &truncated), (Scheme::Sha256, "")];
        for (scheme, text) in cases {
            assert!(Digest::parse(scheme, text).is_err(), "{scheme} {text}");
        }
    }

    #[test]
    fn each_scheme_hashes_its_own_part_of_the_key() {
        let cases = [
            (Scheme::Sha256, SECRET.to_owned(), Some(SHA256)),
            (Scheme::Sha256AfterBar, format!("42|{SECRET}"), Some(SHA256)),
            (Scheme::Sha256AfterUnderscore, format!("acme_live_{SECRET}"), Some(SHA256)),
            (Scheme::Sha256AfterBar, SECRET.to_owned(), None),
            (Scheme::Sha256AfterUnderscore, format!("{SECRET}_short"), None),
            (Scheme::Sha256, "a".repeat(MIN_HASHED_LENGTH - 1), None),
            (Scheme::Sha256AfterBar, format!("{}|{SECRET}", "a".repeat(495)), Some(SHA256)),
            (Scheme::Sha256AfterBar, format!("{}|{SECRET}", "a".repeat(496)), None),
        ];
        for (scheme, key, expected) in cases {
            let digest = Digest::of(scheme, &key.as_str().into()).map(hex_of);
            assert_eq!(digest.as_deref(), expected, "{scheme} {key}");
        }
        let sha512 = hex_of(Digest::of(Scheme::Sha512, &SECRET.into()).unwrap());
        assert!(sha512.starts_with("1c043fbe4bca7c79") && sha512.len() == 128);
    }
}
