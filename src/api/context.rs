//! The extractor that every handler takes.
//!
//! An unauthenticated client must learn nothing, not even that its path or body is malformed. So
//! extraction never rejects a request, and handlers return parse errors only after authenticating.

use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::{FromRequestParts, MatchedPath};
use axum::http::request::Parts;
use axum::http::{HeaderMap, Uri, header};
use percent_encoding::percent_decode_str;

use super::app::RequestState;
use super::auth::Caller;
use super::error::ApiError;
use super::log::{AuditEvent, AuditRecord};
use crate::domain::id::GroupId;
use crate::domain::key::ResolvedKey;
use crate::domain::prefix::Prefix;
use crate::domain::time::Timestamp;
use crate::domain::workspace::CredentialToken;
use crate::store::{Snapshot, Store};
use crate::wire::gateway::strip_auth_scheme;

pub struct RequestContext {
    pub state: Arc<RequestState>,
    pub headers: HeaderMap,
    /// The presented credential, not yet authenticated.
    pub token: Option<CredentialToken>,
    uri: Uri,
    /// The exact bytes received, which is what a signature covers.
    pub body: Bytes,
    /// From the path. `None` if it is absent or malformed.
    pub group_id: Option<GroupId>,
    /// The wildcard end of the path, which contains a key's prefix.
    pub tail: String,
}

/// One percent-decoded path parameter. axum's extractors fail for all parameters if any is not
/// UTF-8, so a bad prefix would make a live group appear missing. Here each is decoded separately.
fn path_parameter(head: &Parts, name: &str) -> Option<String> {
    let route = head.extensions.get::<MatchedPath>()?.as_str();
    let at = route.split('/').position(|part| part == name)?;
    let part = head.uri.path().splitn(route.split('/').count(), '/').nth(at)?;
    Some(percent_decode_str(part).decode_utf8().ok()?.into_owned())
}

impl<S: Send + Sync> FromRequestParts<S> for RequestContext {
    type Rejection = ApiError;

    async fn from_request_parts(head: &mut Parts, _: &S) -> Result<Self, ApiError> {
        let secret = head.headers.get(header::AUTHORIZATION).and_then(strip_auth_scheme);
        Ok(Self {
            token: secret.and_then(|secret| CredentialToken::parse(secret.into())),
            group_id: path_parameter(head, "{group_id}").and_then(|id| GroupId::parse(&id).ok()),
            tail: path_parameter(head, "{*prefix}").unwrap_or_default(),
            state: head.extensions.remove().ok_or(ApiError::RouteNotFound)?,
            body: head.extensions.remove().unwrap_or_default(),
            headers: std::mem::take(&mut head.headers),
            uri: std::mem::take(&mut head.uri),
        })
    }
}

impl RequestContext {
    pub fn store(&self) -> &Store {
        &self.state.app.store
    }

    pub fn now(&self) -> Timestamp {
        (self.state.app.clock)()
    }

    fn query_values(&self, name: &str) -> Vec<String> {
        let pairs = form_urlencoded::parse(self.uri.query().unwrap_or_default().as_bytes());
        pairs.filter(|(key, _)| key == name).map(|(_, value)| value.into_owned()).collect()
    }

    /// Treats an empty value as absent, as in a URL template with unfilled parameters.
    pub fn non_empty_query(&self, name: &str) -> Result<Option<String>, ApiError> {
        Ok(self.query(name)?.filter(|value| !value.is_empty()))
    }

    /// The values of a parameter that may be repeated, less the empty ones.
    pub fn non_empty_query_values(&self, name: &str) -> Vec<String> {
        self.query_values(name).into_iter().filter(|value| !value.is_empty()).collect()
    }

    pub fn query(&self, name: &str) -> Result<Option<String>, ApiError> {
        let mut values = self.query_values(name).into_iter();
        match (values.next(), values.next()) {
            (value, None) => Ok(value),
            _ => Err(ApiError::Invalid(format!("{name} must not be repeated"))),
        }
    }

    pub fn audit(&self, caller: &Caller, change: AuditEvent<'_>) {
        self.state.app.log.audit(&AuditRecord {
            request_id: &self.state.request_id,
            workspace: &caller.workspace,
            credential: &caller.credential,
            credential_name: caller.credential_name.as_deref(),
            change,
        });
    }

    /// The key that `snapshot` has under `prefix`, with its groups.
    pub async fn resolve(
        &self,
        mut snapshot: Snapshot,
        prefix: &Prefix,
    ) -> Result<ResolvedKey, ApiError> {
        let key = snapshot.key(Some(prefix))?.ok_or(ApiError::KeyNotFound)?;
        self.store()
            .resolve(&mut snapshot, vec![key], None)
            .await?
            .pop()
            .ok_or(ApiError::KeyNotFound)
    }
}
