//! The arguments of `keyward group create`.

use anyhow::Result;
use serde_json::Value;

use super::models::Models;
use crate::domain::group::Mode;
use crate::domain::id::GroupId;
use crate::wire::group::Metadata;
use crate::wire::group_request::{NewGroup, NewHierarchy};

const EXAMPLES: &str = "\
Examples:
  keyward group create acct_7 --model lab/model --limit requests/minute=60 --limit tokens/day=500000
  keyward group create acct_7_team --parent GROUP_ID --models-file models.json";

/// Make a group
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
#[command(group = clap::ArgGroup::new("slugs").args(["model", "models_file"]).required(true))]
pub struct Args {
    /// Your own id for the customer, unique in the workspace
    external_id: String,
    /// A name to show in lists
    #[arg(long)]
    name: Option<String>,
    #[command(flatten)]
    models: Models,
    /// The parent group's id
    #[arg(long, value_name = "ID", value_parser = GroupId::parse)]
    parent: Option<GroupId>,
    /// For a root; independent if left out. A child always has its parent's
    #[arg(long, ignore_case = true)]
    mode: Option<Mode>,
}

impl Args {
    pub fn into_request(self) -> Result<NewGroup<Value>> {
        Ok(NewGroup {
            inherit_models: None,
            metadata: Metadata { name: self.name, external_entity_id: self.external_id },
            models: self.models.into_json()?,
            hierarchy: NewHierarchy {
                limit_enforcement: self.mode,
                parent_group_id: self.parent.map(|id| id.to_string()),
            },
            enabled: None,
        })
    }
}
