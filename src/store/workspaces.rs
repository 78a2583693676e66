//! Workspaces and credentials. Only the operator's CLI writes them.

use crate::domain::credential::{Credential, Workspace};
use crate::domain::id::Id;
use crate::domain::signature::PublicKey;
use crate::domain::timestamp::Timestamp;
use crate::store::dynamo::backoff::Backoff;
use crate::store::dynamo::client::Store;
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::outcome::{Commit, Creation, Ending};
use crate::store::dynamo::write::{Outcome, Write};
use crate::store::items::address::{self as item, Address, Item, text};
use crate::store::items::snapshot::Read;

const WORKSPACES: &str = "workspaces";

#[must_use]
#[derive(PartialEq, Eq)]
pub enum KeySetting {
    Set,
    NoSuchWorkspace,
}

fn credentials_of(workspace: &Id) -> String {
    format!("credentials#{workspace}")
}

fn credential_item(workspace: &Id, credential: &Credential) -> Result<Item, StoreError> {
    let mut item = item::encode(Address::credential(workspace, &credential.id), credential)?;
    item.insert("list".to_owned(), text(credentials_of(workspace)));
    Ok(item)
}

impl Store {
    /// Makes both or neither. A workspace that is already there is left as it is.
    pub async fn create_workspace(
        &self,
        workspace: &Workspace,
        first: &Credential,
    ) -> Result<(), StoreError> {
        let mut item = item::encode(Address::workspace(&workspace.id), workspace)?;
        item.insert("list".to_owned(), text(WORKSPACES));
        let items = [item, credential_item(&workspace.id, first)?];
        let mut backoff = Backoff::default();
        while self.transact(items.clone().map(Write::create).into()).await? == Commit::Stale
            && self.read(Read::new(&workspace.id).workspace()).await?.workspace()?.is_none()
        {
            backoff.wait().await?;
        }
        Ok(())
    }

    pub async fn list_workspaces(&self) -> Result<Vec<Workspace>, StoreError> {
        self.list(WORKSPACES.to_owned(), None, usize::MAX).await
    }

    pub async fn set_public_key(
        &self,
        workspace: &Id,
        key: PublicKey,
    ) -> Result<KeySetting, StoreError> {
        let address = Address::workspace(workspace);
        let write = Write::update(address, "SET public_key = :key", "attribute_exists(pk)")
            .value(":key", text(String::from(key)));
        Ok(match self.write(&write).await? {
            Outcome::Written(_) => KeySetting::Set,
            Outcome::Refused(_) => KeySetting::NoSuchWorkspace,
        })
    }

    pub async fn create_credential(
        &self,
        workspace: &Id,
        credential: &Credential,
    ) -> Result<(), StoreError> {
        match self.create(credential_item(workspace, credential)?).await? {
            Creation::Created => Ok(()),
            Creation::Taken => Err(StoreError::Contended),
        }
    }

    /// Those not revoked.
    pub async fn list_credentials(&self, workspace: &Id) -> Result<Vec<Credential>, StoreError> {
        self.list(credentials_of(workspace), None, usize::MAX).await
    }

    pub async fn revoke_credential(
        &self,
        workspace: &Id,
        id: &Id,
        now: Timestamp,
    ) -> Result<Ending, StoreError> {
        self.end(Address::credential(workspace, id), "revoked_at", now).await
    }
}
