//! The arguments of `keyward group create`.

use anyhow::Result;
use serde_json::{Value, json};

use super::models::{INHERITANCE, Models};
use crate::cli::which_group::{self, Customer};
use crate::client::Client;
use crate::domain::id::GroupId;
use crate::domain::limits::Mode;
use crate::wire::group::Metadata;
use crate::wire::group_request::{NewGroup, NewHierarchy};

const EXAMPLES: &str = "\
Examples:
  keyward group create acct_7 --model lab/model --limit requests/minute=60 --limit tokens/day=500000
  keyward group create acct_7_team --parent-customer acct_7 --models-file models.json
  keyward group create acct_8 --parent-customer free_plan --inherit-models";

/// Make a group
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
#[command(group = clap::ArgGroup::new("slugs").args(["model", "models_file", "inherit_models"]).required(true).multiple(true))]
#[command(group = clap::ArgGroup::new("under").args(["parent", "parent_customer"]))]
pub struct Args {
    /// Your own id for the customer, unique in the workspace
    external_id: String,
    /// A name to show in lists
    #[arg(long)]
    name: Option<String>,
    #[command(flatten)]
    models: Models,
    /// The parent group's id
    #[arg(long, value_name = "ID", value_parser = which_group::id_beside("--parent-customer"))]
    parent: Option<GroupId>,
    /// The parent group's external id, in place of --parent
    #[arg(long, value_name = "EXTERNAL_ID", value_parser = Customer::parse)]
    parent_customer: Option<Customer>,
    /// Also allow whatever models its parent has, now and later
    #[arg(long, requires = "under")]
    inherit_models: bool,
    /// For a root; independent if left out. A child always has its parent's
    #[arg(long, ignore_case = true)]
    mode: Option<Mode>,
}

impl Args {
    pub async fn into_request(self, client: &Client) -> Result<NewGroup<Value>> {
        let models = self.models.into_json()?;
        client.require(self.inherit_models.then_some(INHERITANCE)).await?;
        let parent = which_group::either(client, self.parent, self.parent_customer).await?;
        Ok(NewGroup {
            inherit_models: self.inherit_models.then_some(true),
            metadata: Metadata { name: self.name, external_entity_id: self.external_id },
            models: if models.is_null() { json!([]) } else { models },
            hierarchy: NewHierarchy {
                limit_enforcement: self.mode,
                parent_group_id: parent.map(|id| id.to_string()),
            },
            enabled: None,
        })
    }
}
