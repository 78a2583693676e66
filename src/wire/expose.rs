//! The only way to serialise a secret into a request body.
//!
//! Secrets do not implement `Serialize`, so that they cannot reach a log or the table by accident.
//! A field that must carry one opts in with `#[serde(serialize_with)]`.

use secrecy::{ExposeSecret, SecretString};
use serde::{Serialize, Serializer};

use crate::domain::key::Digest;

pub fn key<S: Serializer>(key: &SecretString, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(key.expose_secret())
}

pub fn optional_key<S: Serializer>(
    key: &Option<SecretString>,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    key.as_ref().map(ExposeSecret::expose_secret).serialize(serializer)
}

pub fn digest<S: Serializer>(digest: &Digest, serializer: S) -> Result<S::Ok, S::Error> {
    key(digest.hex(), serializer)
}
