//! The sample workspace. Its secrets are fixed, so that the files in `events/` stay valid, and
//! therefore public. It can be put in an [`Embedded`] table only.

use anyhow::{Context, Result, ensure};

use super::embedded::Embedded;
use crate::client::PrivateKey;
use crate::domain::group::{Group, Model};
use crate::domain::id::GroupId;
use crate::domain::limits::{Limit, LimitType, Mode, Unit};
use crate::domain::time::Timestamp;
use crate::domain::workspace::{Credential, CredentialToken, Scope, Workspace};
use crate::store::{CommitOutcome, ReadSet};

pub const WORKSPACE: &str = "sample000000";
pub const API_KEY: &str = "kw_sample000000_sample000000_forLocalUseOnly";
pub const MODEL: &str = "lab/model";
const FIRST_GROUP: &str = "samplegroup0";
const EXTERNAL_ID: &str = "sample";

pub fn private_key() -> PrivateKey {
    PrivateKey::from_seed(*b"keyward sample key, not a secret")
}

pub struct Sample {
    pub group_id: GroupId,
    /// Whether the user has since revoked its credential or replaced its public key.
    pub is_changed: bool,
}

/// Adds whatever is missing of the sample, and undoes nothing that the user did.
pub async fn install(embedded: &Embedded) -> Result<Sample> {
    let (store, now) = (embedded.store(), Timestamp::now());
    let token =
        CredentialToken::parse(API_KEY.into()).context("the sample credential is malformed")?;
    let (id, public_key) = (&token.workspace, private_key().public_key()?);
    let workspace = Workspace::new(id.clone(), "Sample".to_owned(), Some(public_key), now);
    store.create_workspace(&workspace, &Credential::new(&token, Scope::Management, now)).await?;

    let read = ReadSet::new(id).workspace().credential(&token.id).claim(Some(EXTERNAL_ID));
    let found = store.read(read).await?;
    let public_keys = found.workspace()?.and_then(|it| it.public_keys());
    let is_changed = !public_keys.is_some_and(|keys| keys.contains(public_key))
        || !found.credential(&token.id)?.is_some_and(|it| it.accepts(&token));

    let holder = found.claim(EXTERNAL_ID)?;
    let groups = store.read(ReadSet::new(id).lineage(holder.as_ref())).await?;
    if let Some(live) = groups.live_lineage(holder.as_ref())? {
        return Ok(Sample { group_id: live.group.id.clone(), is_changed });
    }
    let group_id =
        if holder.is_some() { GroupId::random_root() } else { GroupId::parse(FIRST_GROUP)? };
    let created = store.create_group(id, &group(&group_id, now), holder.as_ref()).await?;
    ensure!(created == CommitOutcome::Committed, "cannot create the sample group");
    Ok(Sample { group_id, is_changed })
}

fn group(id: &GroupId, now: Timestamp) -> Group {
    let model = Model {
        slug: MODEL.to_owned(),
        rate_limits: vec![Limit {
            kind: LimitType::Request,
            unit: Unit::Minute,
            threshold: 60_000,
        }],
        usage_limits: vec![Limit { kind: LimitType::Token, unit: Unit::Day, threshold: 500_000 }],
    };
    Group {
        id: id.clone(),
        name: Some("Sample group".to_owned()),
        external_entity_id: EXTERNAL_ID.to_owned(),
        mode: Mode::Independent,
        models: vec![model],
        dropped: Default::default(),
        inherits_models: false,
        paused: false,
        created_at: now,
        deleted_at: None,
        revision: 0,
    }
}
