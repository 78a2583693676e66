//! Requests that create or update a key.
//!
//! `Time` is a [`Timestamp`] everywhere except in the CLI, which forwards `--expires-at` as a
//! `String` so that the server validates it.

use secrecy::SecretString;
use serde::Serialize;
use utoipa::ToSchema;

use super::expose;
use crate::domain::key::{Digest, Restrictions, Scheme};
use crate::domain::limits::Limit;
use crate::domain::money::Budget;
use crate::domain::time::Timestamp;

#[derive(Default, Serialize, ToSchema)]
#[schema(as = KeyDetails, bound = "")]
pub struct NewKey<Time = Timestamp> {
    #[schema(max_length = 1024)]
    pub name: Option<String>,
    /// Must be in the future.
    #[schema(value_type = Option<Timestamp>)]
    pub expires_at: Option<Time>,
    /// False creates the key paused.
    #[schema(default = true)]
    pub enabled: Option<bool>,
    #[serde(flatten)]
    pub restrictions: Restrictions,
}

#[derive(Serialize, ToSchema)]
#[schema(bound = "")]
pub struct Registration<Time = Timestamp> {
    /// Needs a Shannon entropy of 3 bits per character. Its first 16 characters must be unused.
    #[schema(value_type = String, min_length = 32, max_length = 128)]
    #[serde(serialize_with = "expose::key")]
    pub key: SecretString,
    #[serde(flatten)]
    #[schema(value_type = NewKey)]
    pub details: NewKey<Time>,
}

#[derive(Serialize, ToSchema)]
pub struct Adoption {
    /// Hex, base64 or base64url.
    #[schema(value_type = String, min_length = 43, max_length = 128)]
    #[serde(serialize_with = "expose::digest")]
    pub digest: Digest,
    #[schema(required = false)]
    pub scheme: Scheme,
    #[serde(flatten)]
    pub details: NewKey,
}

impl Adoption {
    pub fn new(digest: Digest, details: NewKey) -> Self {
        Self { scheme: digest.scheme(), digest, details }
    }
}

/// Needs at least one field. Omitted fields keep their values.
#[derive(Default, Serialize, ToSchema)]
#[schema(bound = "")]
pub struct KeyChange<Time = Timestamp> {
    /// Null clears it.
    #[schema(value_type = Option<String>, max_length = 1024)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<Option<String>>,
    /// Must be in the future, or unchanged. Null clears it.
    #[schema(value_type = Option<Timestamp>)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<Option<Time>>,
    /// False pauses the key.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub enabled: Option<bool>,
    /// Moves the key. Its past usage stays counted in the old group.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub group_id: Option<String>,
    /// Replaces the list. Null allows all of the group's models.
    #[schema(value_type = Option<Vec<String>>, min_items = 1, max_items = 200)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub allowed_models: Option<Option<Vec<String>>>,
    /// Replaces the key's own limits. Null clears them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rate_limits: Option<Vec<Limit>>,
    /// Replaces the key's own limits. Null clears them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub usage_limits: Option<Vec<Limit>>,
    /// Replaces the key's own budgets. Null clears them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub budgets: Option<Vec<Budget>>,
}
