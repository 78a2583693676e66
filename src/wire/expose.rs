//! The only way that a secret gets into a request's body.
//!
//! A secret has no `Serialize`, so that it cannot reach a log or the table by accident. A field that
//! has to carry one names a function of this module in `#[serde(serialize_with)]`.

use secrecy::{ExposeSecret, SecretString};
use serde::Serializer;

use crate::domain::key::Digest;

pub fn key<S: Serializer>(key: &SecretString, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(key.expose_secret())
}

pub fn digest<S: Serializer>(digest: &Digest, serializer: S) -> Result<S::Ok, S::Error> {
    key(digest.hex(), serializer)
}
