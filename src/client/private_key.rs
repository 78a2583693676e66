//! A workspace's Ed25519 private key, which signs request bodies.

use anyhow::Result;
use base64::prelude::{BASE64_STANDARD, Engine};
use ed25519_dalek::{Signer, SigningKey};

use crate::domain::workspace::PublicKey;

pub struct PrivateKey(pub SigningKey);

impl PrivateKey {
    pub fn from_seed(seed: [u8; 32]) -> Self {
        Self(SigningKey::from_bytes(&seed))
    }

    pub fn public_key(&self) -> Result<PublicKey> {
        Ok(PublicKey::from_bytes(self.0.verifying_key().as_bytes())?)
    }

    /// Returns the `X-Baseten-Signature` header value for `body`.
    pub fn sign(&self, body: &[u8]) -> String {
        BASE64_STANDARD.encode(self.0.sign(body).to_bytes())
    }
}
