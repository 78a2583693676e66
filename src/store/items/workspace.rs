//! Workspaces and credentials as items, with their list index entries.

use super::format::{self, Format};
use crate::domain::id::Id;
use crate::domain::workspace::{Credential, Workspace};
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::item::{Item, ItemKey, text};

pub const WORKSPACES: &str = "workspaces";

pub fn credentials_list(workspace: &Id) -> String {
    format!("credentials#{workspace}")
}

pub fn encode(workspace: &Workspace) -> Result<Item, StoreError> {
    let mut item = format::encode(ItemKey::workspace(&workspace.id), Format::V1, workspace)?;
    item.insert("list".to_owned(), text(WORKSPACES));
    Ok(item)
}

pub fn encode_credential(workspace: &Id, credential: &Credential) -> Result<Item, StoreError> {
    let item_key = ItemKey::credential(workspace, &credential.id);
    let mut item = format::encode(item_key, Format::V1, credential)?;
    item.insert("list".to_owned(), text(credentials_list(workspace)));
    Ok(item)
}
