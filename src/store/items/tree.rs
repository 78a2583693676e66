//! One item per root group, which records the owning workspace. Groups are stored by workspace, so
//! without it another workspace's group (403) could not be told from a missing one (404).

use serde::{Deserialize, Serialize};

use super::format::{self, Format};
use crate::domain::id::{GroupId, Id};
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::item::{Item, ItemKey};

#[derive(Serialize, Deserialize)]
pub struct Tree {
    pub workspace: Id,
}

pub fn encode(workspace: &Id, root: &GroupId) -> Result<Item, StoreError> {
    let tree = Tree { workspace: workspace.clone() };
    format::encode(ItemKey::tree(root), Format::V1, &tree)
}
