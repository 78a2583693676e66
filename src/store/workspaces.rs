//! Workspaces and credentials. Only the operator's CLI writes them.

use super::dynamo::backoff::Backoff;
use super::dynamo::error::StoreError;
use super::dynamo::item::ItemKey;
use super::dynamo::outcome::{CommitOutcome, CreateOutcome, TombstoneOutcome};
use super::dynamo::write::Write;
use super::handle::Store;
use super::items::read_set::ReadSet;
use super::items::workspace::{self, WORKSPACES, credentials_list, encode_credential};
use super::items::{format, lifecycle};
use crate::domain::id::Id;
use crate::domain::time::Timestamp;
use crate::domain::workspace::{Credential, Workspace};

impl Store {
    /// Creates both atomically. An existing workspace is left unchanged.
    pub async fn create_workspace(
        &self,
        workspace: &Workspace,
        first: &Credential,
    ) -> Result<(), StoreError> {
        let items = [workspace::encode(workspace)?, encode_credential(&workspace.id, first)?];
        let mut backoff = Backoff::default();
        while self.table.transact(items.clone().map(Write::create).into()).await?
            == CommitOutcome::Conflict
            && self.read(ReadSet::new(&workspace.id).workspace()).await?.workspace()?.is_none()
        {
            backoff.wait().await?;
        }
        Ok(())
    }

    pub async fn list_workspaces(&self) -> Result<Vec<Workspace>, StoreError> {
        let items = self.table.list(WORKSPACES.to_owned(), None, usize::MAX).await?;
        items.into_iter().map(format::decode).collect()
    }

    pub async fn create_credential(
        &self,
        workspace: &Id,
        credential: &Credential,
    ) -> Result<(), StoreError> {
        match lifecycle::create(&self.table, encode_credential(workspace, credential)?).await? {
            CreateOutcome::Created => Ok(()),
            CreateOutcome::AlreadyExists => Err(StoreError::Contended),
        }
    }

    /// The unrevoked credentials.
    pub async fn list_credentials(&self, workspace: &Id) -> Result<Vec<Credential>, StoreError> {
        let items = self.table.list(credentials_list(workspace), None, usize::MAX).await?;
        items.into_iter().map(format::decode).collect()
    }

    pub async fn revoke_credential(
        &self,
        workspace: &Id,
        id: &Id,
        now: Timestamp,
    ) -> Result<TombstoneOutcome, StoreError> {
        lifecycle::tombstone(&self.table, ItemKey::credential(workspace, id), "revoked", None, now)
            .await
    }
}
