//! A Lambda authorizer, which protects any API Gateway API with one workspace's keys.
//!
//! It reads the table itself, so it needs no credential. A call is verified and billed as by forward
//! auth. Anything that prevents a verdict is an invocation error, which API Gateway never admits.

mod event;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use secrecy::SecretString;
use serde_json::{Value, json};

use self::event::{AuthorizerEvent, ResponseFormat};
use super::event::MalformedEvent;
use crate::api::{App, AuthorizationRecord};
use crate::domain::id::Id;
use crate::service::{self, Billing, Call, KeyLookup};
use crate::store::{ReadSet, StoreError};
use crate::wire::verdict::Verdict;

pub struct Authorizer {
    pub app: App,
    pub workspace: Id,
    /// The slug for stages that name none.
    pub model: Option<String>,
}

#[derive(Debug, thiserror::Error, strum::IntoStaticStr)]
pub enum InvocationError {
    #[error(transparent)]
    MalformedEvent(#[from] MalformedEvent),
    /// A REST API answers 401 to exactly this message.
    #[error("Unauthorized")]
    Unauthorized,
    #[error("no model to check: set KEYWARD_AUTHORIZER_MODEL, or the stage variable keyward_model")]
    MissingModel,
    /// The cause is in the log.
    #[error("Storage is unavailable")]
    StorageUnavailable,
}

impl Authorizer {
    pub async fn handle(&self, event: &str, time_left: Duration) -> Result<Value, InvocationError> {
        let started = Instant::now();
        let AuthorizerEvent { format, key, model, request_id } = AuthorizerEvent::parse(event)?;
        let slug = model.as_ref().or(self.model.as_ref()).ok_or(InvocationError::MissingModel)?;
        let request_id = &request_id.unwrap_or_else(|| Id::random().to_string());

        let verify = self.verify(key, Call { slug, billing: Billing::PerRequest { request_id } });
        let outcome = tokio::time::timeout(self.app.request_timeout.min(time_left), verify).await;
        let outcome = outcome.unwrap_or(Err(StoreError::TimedOut));
        self.app.log.authorization(&AuthorizationRecord {
            request_id,
            workspace: &self.workspace,
            outcome: outcome.as_ref(),
            duration: started.elapsed(),
        });
        response(&format, &outcome.or(Err(InvocationError::StorageUnavailable))?)
    }

    async fn verify(
        &self,
        key: Option<SecretString>,
        call: Call<'_>,
    ) -> Result<Verdict, StoreError> {
        let store = &self.app.store;
        // There is one caller, so every prefetch hint is in one partition.
        let lookup = KeyLookup::new(store, key.as_ref(), Some(&self.workspace.as_str().into()));
        let reads = lookup.verify_reads(ReadSet::new(&self.workspace), Some(call.slug));
        let key_match = lookup.finish(store.read(reads).await?)?;
        service::verify(store, key_match, Some(call), &self.app.clock).await
    }
}

fn response(format: &ResponseFormat, verdict: &Verdict) -> Result<Value, InvocationError> {
    let ResponseFormat::Policy { resource, is_rest } = format else {
        return Ok(json!({"isAuthorized": verdict.valid, "context": context(verdict)}));
    };
    if *is_rest && verdict.code.is_invalid_key() {
        return Err(InvocationError::Unauthorized);
    }
    let statement = json!({
        "Action": "execute-api:Invoke",
        "Effect": if verdict.valid { "Allow" } else { "Deny" },
        "Resource": resource,
    });
    Ok(json!({
        "principalId": verdict.holder.as_ref().map_or("anonymous", |holder| holder.group_id.as_str()),
        "policyDocument": {"Version": "2012-10-17", "Statement": [statement]},
        "context": context(verdict),
    }))
}

/// Only strings, which every kind of API passes on unchanged.
fn context(verdict: &Verdict) -> BTreeMap<&'static str, String> {
    let mut context = BTreeMap::from([("code", verdict.code.to_string())]);
    if let Some(holder) = &verdict.holder {
        context.extend([
            ("prefix", holder.prefix.as_str().to_owned()),
            ("group_id", holder.group_id.to_string()),
            ("external_entity_id", holder.external_entity_id.clone()),
        ]);
    }
    let wait = verdict.retry_after_seconds.map(|seconds| seconds.to_string());
    context.extend(wait.map(|seconds| ("retry_after_seconds", seconds)));
    context
}
