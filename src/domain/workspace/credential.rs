//! The credentials that authenticate API clients.
//!
//! A credential has the form `kw_<workspace>_<id>_<secret>`. Because it names its workspace, it can
//! be read in the same round trip as the items that the request needs.

use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Serialize};

use crate::domain::id::Id;
use crate::domain::secret::{self, SecretHash};
use crate::domain::time::Timestamp;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Scope {
    Management,
    View,
    Verify,
}

impl Scope {
    pub fn covers(self, needed: Self) -> bool {
        self == Self::Management || self == needed
    }
}

#[derive(Serialize, Deserialize)]
pub struct Credential {
    pub id: Id,
    pub name: Option<String>,
    pub hash: SecretHash,
    pub scope: Scope,
    pub created_at: Timestamp,
    pub revoked_at: Option<Timestamp>,
}

impl Credential {
    pub fn new(token: &CredentialToken, scope: Scope, now: Timestamp) -> Self {
        let hash = SecretHash::of(&token.secret);
        Self { id: token.id.clone(), name: None, hash, scope, created_at: now, revoked_at: None }
    }

    pub fn generate(workspace: &Id, scope: Scope, now: Timestamp) -> (CredentialToken, Self) {
        let token = CredentialToken::generate(workspace);
        let credential = Self::new(&token, scope, now);
        (token, credential)
    }

    pub fn accepts(&self, token: &CredentialToken) -> bool {
        self.hash.matches(&token.secret) && self.revoked_at.is_none()
    }
}

/// A plaintext credential, as a client presents it.
#[derive(Debug)]
pub struct CredentialToken {
    pub workspace: Id,
    pub id: Id,
    pub secret: SecretString,
}

impl CredentialToken {
    pub fn generate(workspace: &Id) -> Self {
        let id = Id::random();
        let secret = secret::generate(&format!("kw_{workspace}_{id}_"));
        Self { workspace: workspace.clone(), id, secret }
    }

    pub fn parse(secret: SecretString) -> Option<Self> {
        let (workspace, rest) = secret.expose_secret().strip_prefix("kw_")?.split_once('_')?;
        let (id, _) = rest.split_once('_')?;
        Some(Self { workspace: Id::parse(workspace).ok()?, id: Id::parse(id).ok()?, secret })
    }
}
