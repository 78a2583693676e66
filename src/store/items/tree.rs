//! One item per root group, which says whose the tree is. Groups are stored by workspace, so without
//! it another workspace's group, a 403, could not be told from one that does not exist.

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
