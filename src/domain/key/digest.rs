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
