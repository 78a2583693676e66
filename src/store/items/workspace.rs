//! Workspaces and credentials as items, each in its index list.

use super::format::{self, Format};
use crate::domain::id::Id;
use crate::domain::workspace::{Credential, Workspace};
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::item::{Address, Item, text};

pub const WORKSPACES: &str = "workspaces";

pub fn credentials_of(workspace: &Id) -> String {
    format!("credentials#{workspace}")
}

pub fn encode(workspace: &Workspace) -> Result<Item, StoreError> {
    let mut item = format::encode(Address::workspace(&workspace.id), Format::Plain, workspace)?;
    item.insert("list".to_owned(), text(WORKSPACES));
    Ok(item)
}

pub fn encode_credential(workspace: &Id, credential: &Credential) -> Result<Item, StoreError> {
    let address = Address::credential(workspace, &credential.id);
    let mut item = format::encode(address, Format::Plain, credential)?;
    item.insert("list".to_owned(), text(credentials_of(workspace)));
    Ok(item)
}
