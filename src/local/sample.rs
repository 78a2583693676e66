//! The sample workspace.
//!
//! Its secrets are hard-coded so that the files in `events/` stay valid. They are therefore public,
//! and the sample can be installed only in an [`EmbeddedDynamo`].

use anyhow::{Context, Result, ensure};

use super::embedded_dynamo::EmbeddedDynamo;
use crate::client::PrivateKey;
use crate::domain::group::{Group, Model};
use crate::domain::id::{GroupId, Id};
use crate::domain::key::{ApiKey, Fingerprint, KeyDetails, KeyRecord, Restrictions};
use crate::domain::limits::{Limit, LimitType, Mode, Unit};
use crate::domain::time::Timestamp;
use crate::domain::workspace::{Credential, CredentialToken, Scope, Workspace};
use crate::store::{CommitOutcome, PreviousClaim, ReadSet};

pub const WORKSPACE: &str = "sample000000";
pub const API_KEY: &str = "kw_sample000000_sample000000_forLocalUseOnly";
pub const MODEL: &str = "lab/model";
/// The customer's key in the sample authorizer events.
const CUSTOMER_KEY: &str = "sample-key-0002-Vd5nRk8YpJ3sGw7XbM4Q";
const INITIAL_GROUP_ID: &str = "samplegroup0";
const EXTERNAL_ID: &str = "sample";

pub fn private_key() -> PrivateKey {
    PrivateKey::from_seed(*b"keyward sample key, not a secret")
}

pub struct Sample {
    pub group_id: GroupId,
    /// Whether the user has since revoked its credential or replaced its public key.
    pub is_modified: bool,
}

/// Creates any missing parts of the sample workspace, without reverting the user's changes.
pub async fn install(dynamo: &EmbeddedDynamo) -> Result<Sample> {
    let (store, now) = (dynamo.store(), Timestamp::now());
    let token =
        CredentialToken::parse(API_KEY.into()).context("the sample credential is malformed")?;
    let (id, public_key) = (&token.workspace, private_key().public_key()?);
    let workspace = Workspace::new(id.clone(), "Sample".to_owned(), Some(public_key), now);
    store.create_workspace(&workspace, &Credential::new(&token, Scope::Management, now)).await?;

    let read =
        ReadSet::new(id).workspace().credential(&token.id).external_id_claim(Some(EXTERNAL_ID));
    let snapshot = store.read(read).await?;
    let public_keys = snapshot.workspace()?.and_then(|workspace| workspace.public_keys());
    let is_modified = !public_keys.is_some_and(|keys| keys.contains(public_key))
        || !snapshot.credential(&token.id)?.is_some_and(|credential| credential.accepts(&token));

    let claimed_by = snapshot.external_id_claim(EXTERNAL_ID)?;
    let groups = store.read(ReadSet::new(id).lineage(claimed_by.as_ref())).await?;
    if let Some(live) = groups.live_lineage(claimed_by.as_ref())? {
        return Ok(Sample { group_id: live.group.id.clone(), is_modified });
    }
    let group_id = if claimed_by.is_some() {
        GroupId::random_root()
    } else {
        GroupId::parse(INITIAL_GROUP_ID)?
    };
    let previous = claimed_by.as_ref().map_or(PreviousClaim::None, PreviousClaim::Deleted);
    let created = store.create_group(id, &group(&group_id, now), previous).await?;
    ensure!(created == CommitOutcome::Committed, "cannot create the sample group");
    Ok(Sample { group_id, is_modified })
}

/// Registers [`CUSTOMER_KEY`], since an authorizer event cannot register a key of its own.
pub async fn add_key(dynamo: &EmbeddedDynamo, group_id: &GroupId) -> Result<()> {
    let (key, now) = (ApiKey::validate(CUSTOMER_KEY.into(), None)?, Timestamp::now());
    let restrictions = Restrictions::default();
    let details = KeyDetails { name: None, expires_at: None, enabled: true, restrictions };
    let record = KeyRecord::new(Fingerprint::of_key(&key), &group(group_id, now), details, now);
    Ok(dynamo.store().create_key(&Id::parse(WORKSPACE)?, &record).await.map(drop)?)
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
        name: Some("Sample group".to_owned()),
        models: vec![model],
        ..Group::new(id.clone(), EXTERNAL_ID.to_owned(), Mode::Independent, now)
    }
}
