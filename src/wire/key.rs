//! Key responses.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::domain::id::{GroupId, Id};
use crate::domain::key::{KeyRecord, KeyState, ResolvedKey, Restrictions};
use crate::domain::prefix::Prefix;
use crate::domain::time::Timestamp;

#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Key)]
pub struct KeyView {
    pub prefix: Prefix,
    pub name: Option<String>,
    pub created_at: Timestamp,
    pub expires_at: Option<Timestamp>,
    /// The key's own setting. A paused group pauses it too.
    pub enabled: bool,
    #[serde(flatten)]
    pub restrictions: Restrictions,
    /// When the key was last verified for a model while valid, to within an hour.
    pub last_used_at: Option<Timestamp>,
}

impl From<KeyRecord> for KeyView {
    fn from(key: KeyRecord) -> Self {
        let KeyRecord { prefix, name, created_at, expires_at, restrictions, last_used_at, .. } =
            key;
        Self {
            prefix,
            name,
            created_at,
            expires_at,
            enabled: !key.paused,
            restrictions,
            last_used_at,
        }
    }
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct FoundKey {
    #[serde(flatten)]
    pub key: KeyView,
    pub group_id: GroupId,
    pub external_entity_id: String,
    pub state: KeyState,
    /// When it was revoked, or its group deleted.
    pub revoked_at: Option<Timestamp>,
    /// The id of the credential that did so. Null if a release before 0.4 served that request.
    #[schema(value_type = Option<String>)]
    pub revoked_by: Option<Id>,
}

impl FoundKey {
    pub fn of(resolved: ResolvedKey, now: Timestamp) -> Self {
        let (revoked_at, revoked_by) = resolved.revocation().unzip();
        Self {
            state: resolved.state(now),
            revoked_at,
            revoked_by: revoked_by.flatten().cloned(),
            group_id: resolved.key.group_id.clone(),
            external_entity_id: resolved.lineage.group.external_entity_id.clone(),
            key: resolved.key.into(),
        }
    }
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct MintedKey {
    /// Returned only once.
    pub api_key: String,
    pub prefix: Prefix,
    pub name: Option<String>,
    #[serde(flatten)]
    pub restrictions: Restrictions,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct KeyPrefix {
    pub prefix: Prefix,
}
