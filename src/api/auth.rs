//! Authentication and authorisation.
//!
//! A handler can get a workspace id only from [`RequestContext::authenticate`], so it cannot touch a
//! workspace's data without a valid credential.

use secrecy::SecretString;

use super::context::RequestContext;
use super::error::ApiError;
use crate::domain::group::Lineage;
use crate::domain::id::{GroupId, Id};
use crate::domain::workspace::Scope;
use crate::service::{KeyLookup, KeyMatch};
use crate::store::{ReadSet, Snapshot};

pub struct Caller {
    pub workspace: Id,
    pub credential: Id,
    pub credential_name: Option<String>,
}

impl Caller {
    pub fn read_set(&self) -> ReadSet {
        ReadSet::new(&self.workspace)
    }
}

impl RequestContext {
    /// Checks the credential and its scope. `extra_reads` are fetched in the same round trip.
    pub async fn authenticate(
        &self,
        required: Scope,
        extra_reads: impl FnOnce(ReadSet) -> ReadSet,
    ) -> Result<(Caller, Snapshot), ApiError> {
        let token = self.token.as_ref().ok_or(ApiError::MissingCredential)?;
        let read = extra_reads(ReadSet::new(&token.workspace).credential(&token.id));
        let snapshot = self.store().read(read).await?;
        let credential = snapshot.credential(&token.id)?.filter(|stored| stored.accepts(token));
        let credential = credential.ok_or(ApiError::InvalidCredential)?;
        self.state.workspace.get_or_init(|| token.workspace.clone());
        if !credential.scope.covers(required) {
            return Err(ApiError::ScopeTooNarrow);
        }
        let caller = Caller {
            workspace: token.workspace.clone(),
            credential: credential.id,
            credential_name: credential.name,
        };
        Ok((caller, snapshot))
    }

    /// The live group in the path. `snapshot` must contain its lineage.
    pub async fn group(&self, caller: &Caller, snapshot: &Snapshot) -> Result<Lineage, ApiError> {
        self.live_group(caller, self.group_id.as_ref(), snapshot).await
    }

    pub async fn live_group(
        &self,
        caller: &Caller,
        id: Option<&GroupId>,
        snapshot: &Snapshot,
    ) -> Result<Lineage, ApiError> {
        let id = id.ok_or(ApiError::GroupNotFound)?;
        match snapshot.lineage(Some(id))? {
            Some(lineage) if lineage.is_live() => Ok(lineage),
            None if self.store().is_foreign_group(&caller.workspace, id).await? => {
                Err(ApiError::ForeignGroup)
            }
            _ => Err(ApiError::GroupNotFound),
        }
    }

    /// Authenticates the caller and loads the group in the path, as most group routes do first.
    pub async fn authorize_group(&self, required: Scope) -> Result<(Caller, Lineage), ApiError> {
        let (caller, snapshot) =
            self.authenticate(required, |read| read.lineage(self.group_id.as_ref())).await?;
        let lineage = self.group(&caller, &snapshot).await?;
        Ok((caller, lineage))
    }

    /// Authenticates a gateway, and in the same batch reads what `reads` adds for the customer's key.
    pub async fn authenticate_gateway(
        &self,
        key: Option<&SecretString>,
        reads: impl FnOnce(&KeyLookup, ReadSet) -> ReadSet,
    ) -> Result<KeyMatch, ApiError> {
        let credential = self.token.as_ref().map(|token| &token.secret);
        let lookup = KeyLookup::new(self.store(), key, credential);
        let (_, snapshot) = self.authenticate(Scope::Verify, |batch| reads(&lookup, batch)).await?;
        Ok(lookup.finish(snapshot)?)
    }
}
