//! Ed25519 signatures over a request's body.

use base64::prelude::{BASE64_STANDARD, Engine};
use ed25519_dalek::{Signature, VerifyingKey};
use serde::{Deserialize, Serialize};

pub const SIGNATURE_HEADER: &str = "x-baseten-signature";

/// Each message becomes the `hint` of the error response.
#[derive(Debug, thiserror::Error)]
pub enum SignatureError {
    #[error(
        "The X-Baseten-Signature header is missing or empty. `openssl pkeyutl -sign -rawin` \
         prints nothing when fed by a pipe on OpenSSL 3.0: give it `-in FILE`."
    )]
    Missing,
    #[error(
        "The X-Baseten-Signature header is not standard, padded base64. \
         Encode it on one line with `openssl base64 -A`."
    )]
    NotBase64,
    #[error(
        "The signature has the wrong length: {0} bytes, where Ed25519 gives 64. \
         Plain `base64` wraps at 76 columns: use `openssl base64 -A`."
    )]
    WrongLength(usize),
    #[error(
        "The signature does not match this body and the workspace's public key. Sign the exact \
         bytes you send: `curl --data @FILE` drops newlines, `--data-binary @FILE` does not."
    )]
    Mismatch,
}

#[derive(Debug, thiserror::Error)]
pub enum PublicKeyError {
    #[error("this is not an Ed25519 public key")]
    Malformed,
    #[error("this public key has a small order, so it would accept forged signatures")]
    Weak,
}

/// Serialised as its 32 bytes in base64.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct PublicKey(VerifyingKey);

impl PublicKey {
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, PublicKeyError> {
        let key = VerifyingKey::try_from(bytes).map_err(|_| PublicKeyError::Malformed)?;
        if key.is_weak() { Err(PublicKeyError::Weak) } else { Ok(Self(key)) }
    }
}

/// A workspace's one or two public keys. The second allows rotation without downtime.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct PublicKeys {
    pub first: PublicKey,
    pub second: Option<PublicKey>,
}

impl PublicKeys {
    pub fn only(key: PublicKey) -> Self {
        Self { first: key, second: None }
    }

    fn iter(&self) -> impl Iterator<Item = PublicKey> {
        std::iter::once(self.first).chain(self.second)
    }

    pub fn contains(&self, key: PublicKey) -> bool {
        self.iter().any(|existing| existing == key)
    }

    /// Adds `key`. `None` if there are already two others.
    pub fn with(self, key: PublicKey) -> Option<Self> {
        if self.contains(key) {
            return Some(self);
        }
        self.second.is_none().then_some(Self { second: Some(key), ..self })
    }

    /// Removes `key`. `None` if it is the only one.
    pub fn without(self, key: PublicKey) -> Option<Self> {
        let mut others = self.iter().filter(|existing| *existing != key);
        Some(Self { first: others.next()?, second: others.next() })
    }

    /// Accepts a signature by either key.
    pub fn verify(&self, header: &[u8], body: &[u8]) -> Result<(), SignatureError> {
        let header = header.trim_ascii();
        if header.is_empty() {
            return Err(SignatureError::Missing);
        }
        let bytes = BASE64_STANDARD.decode(header).map_err(|_| SignatureError::NotBase64)?;
        let signature =
            Signature::from_slice(&bytes).map_err(|_| SignatureError::WrongLength(bytes.len()))?;
        let is_signed = self.iter().any(|key| key.0.verify_strict(body, &signature).is_ok());
        if is_signed { Ok(()) } else { Err(SignatureError::Mismatch) }
    }
}

impl From<PublicKey> for String {
    fn from(key: PublicKey) -> Self {
        BASE64_STANDARD.encode(key.0)
    }
}

impl TryFrom<String> for PublicKey {
    type Error = PublicKeyError;

    fn try_from(text: String) -> Result<Self, PublicKeyError> {
        Self::from_bytes(&BASE64_STANDARD.decode(text).map_err(|_| PublicKeyError::Malformed)?)
    }
}

#[cfg(test)]
mod tests {
    use ed25519_dalek::{Signer, SigningKey};

    use super::*;

    fn public(seed: u8) -> PublicKey {
        PublicKey(SigningKey::from_bytes(&[seed; 32]).verifying_key())
    }

    fn sign(seed: u8, body: &[u8]) -> String {
        BASE64_STANDARD.encode(SigningKey::from_bytes(&[seed; 32]).sign(body).to_bytes())
    }

    #[test]
    fn verification_accepts_either_key_and_names_each_failure() {
        let keys = PublicKeys::only(public(1)).with(public(2)).unwrap();
        let cases = [
            (sign(1, b"body"), "Ok(())"),
            (format!(" {}\n", sign(2, b"body")), "Ok(())"),
            (sign(3, b"body"), "Err(Mismatch)"),
            (sign(1, b"body\n"), "Err(Mismatch)"),
            (" ".to_owned(), "Err(Missing)"),
            (sign(1, b"body").replace('=', ""), "Err(NotBase64)"),
            (sign(1, b"body").chars().take(76).collect(), "Err(WrongLength(57))"),
        ];
        for (header, expected) in cases {
            assert_eq!(
                format!("{:?}", keys.verify(header.as_bytes(), b"body")),
                expected,
                "{header}"
            );
        }
    }

    #[test]
    fn malformed_and_small_order_public_keys_are_rejected() {
        let mut identity = [0; 32];
        identity[0] = 1;
        assert!(matches!(PublicKey::from_bytes(&identity), Err(PublicKeyError::Weak)));
        assert!(matches!(PublicKey::from_bytes(&[1; 31]), Err(PublicKeyError::Malformed)));
    }

    #[test]
    fn a_workspace_keeps_one_or_two_keys() {
        let one = PublicKeys::only(public(1));
        let two = one.with(public(2)).unwrap();
        assert!(two.with(public(1)) == Some(two));
        assert!(two.with(public(3)).is_none());
        assert!(two.without(public(1)) == Some(PublicKeys::only(public(2))));
        assert!(two.without(public(3)) == Some(two));
        assert!(one.without(public(1)).is_none());
    }
}
