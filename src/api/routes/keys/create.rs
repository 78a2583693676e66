//! The steps that minting, registering and adopting a key share.

use std::sync::Arc;

use axum::http::HeaderValue;

use crate::api::auth::Caller;
use crate::api::context::RequestContext;
use crate::api::error::ApiError;
use crate::api::log::AuditEvent;
use crate::domain::group::Group;
use crate::domain::json::{Field, Object};
use crate::domain::key::{Fingerprint, KeyDetails, KeyRecord, MAX_NAME_LENGTH, Restrictions};
use crate::domain::time::Timestamp;
use crate::domain::workspace::{SIGNATURE_HEADER, Scope};
use crate::store::{CreateOutcome, ReadSet};
use crate::wire::key_request::NewKey;

pub fn name(body: &mut Object) -> Result<Option<String>, ApiError> {
    Ok(body.field("name").optional(|name| name.text(0..=MAX_NAME_LENGTH))?)
}

/// Must be in the future, unless it equals the key's `current` expiry.
pub fn expiry(
    body: &mut Object,
    now: Timestamp,
    current: Option<Timestamp>,
) -> Result<Option<Timestamp>, ApiError> {
    const FUTURE: &str = "an RFC 3339 time in the future, such as 2040-01-31T00:00:00Z";
    let allowed =
        |text: &str| Timestamp::parse(text).filter(|&end| end > now || Some(end) == current);
    Ok(body.field("expires_at").optional(|field| field.parsed(FUTURE, allowed))?)
}

/// Slugs are stored in plain text, so they must not contain the key.
pub fn check_slugs(key: &KeyRecord) -> Result<(), ApiError> {
    let mut slugs = key.restrictions.allowed_models.iter().flatten();
    if slugs.any(|slug| key.appears_in(slug)) {
        return Err(ApiError::Invalid("allowed_models must not contain the key".to_owned()));
    }
    Ok(())
}

impl NewKey {
    pub fn parse(body: &mut Object, now: Timestamp) -> Result<Self, ApiError> {
        Ok(Self {
            name: name(body)?,
            expires_at: expiry(body, now, None)?,
            enabled: body.field("enabled").optional(Field::boolean)?,
            restrictions: Restrictions::parse(body)?,
        })
    }

    /// Stores the key if its prefix is unused, and then writes the audit line.
    pub async fn create(
        self,
        context: &RequestContext,
        caller: &Caller,
        group: &Group,
        key: Fingerprint,
        action: &'static str,
    ) -> Result<CreateOutcome, ApiError> {
        let Self { name, expires_at, enabled, restrictions } = self;
        let details =
            KeyDetails { name, expires_at, enabled: enabled.unwrap_or(true), restrictions };
        let record = KeyRecord::new(key, group, details, context.now());
        check_slugs(&record)?;
        let creation = context.store().create_key(&caller.workspace, &record).await?;
        if creation == CreateOutcome::Created {
            context.audit(caller, AuditEvent { enabled, ..AuditEvent::of_key(action, &record) });
        }
        Ok(creation)
    }
}

/// Checks the credential, the public key, the signature and the group, before the body is parsed.
pub async fn authorize_signed(context: &RequestContext) -> Result<(Caller, Arc<Group>), ApiError> {
    let extra_reads = |read: ReadSet| read.workspace().lineage(context.group_id.as_ref());
    let (caller, snapshot) = context.authenticate(Scope::Management, extra_reads).await?;

    let public_keys = snapshot.workspace()?.and_then(|workspace| workspace.public_keys());
    let public_keys = public_keys.ok_or(ApiError::NoPublicKey)?;
    let signature = context.headers.get(SIGNATURE_HEADER).map(HeaderValue::as_bytes);
    public_keys.verify(signature.unwrap_or_default(), &context.body)?;

    let group = context.group(&caller, &snapshot).await?.group;
    Ok((caller, group))
}
