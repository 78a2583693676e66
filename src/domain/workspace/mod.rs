//! A workspace (the tenant), its credentials and its signing keys.

mod credential;
mod signature;

use serde::{Deserialize, Serialize};

use crate::domain::id::Id;
use crate::domain::time::Timestamp;

pub use self::credential::*;
pub use self::signature::*;

#[derive(Serialize, Deserialize)]
pub struct Workspace {
    pub id: Id,
    pub name: String,
    pub public_key: Option<PublicKey>,
    /// Set only while `public_key` is, during a key rotation.
    pub second_public_key: Option<PublicKey>,
    /// Incremented by each write to the public keys, for optimistic concurrency control.
    #[serde(default, skip_serializing)]
    pub public_keys_revision: u64,
    pub created_at: Timestamp,
}

impl Workspace {
    pub fn new(id: Id, name: String, public_key: Option<PublicKey>, now: Timestamp) -> Self {
        Self {
            id,
            name,
            public_key,
            second_public_key: None,
            public_keys_revision: 0,
            created_at: now,
        }
    }

    pub fn public_keys(&self) -> Option<PublicKeys> {
        Some(PublicKeys { first: self.public_key?, second: self.second_public_key })
    }
}
