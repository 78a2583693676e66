//! The arguments of `keyward group create` and `keyward group update`.

use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::model_edit::ModelEdit;
use crate::cli::encoding::decode;
use crate::cli::group_selector::{self, ExternalId};
use crate::cli::input::{self, MIB};
use crate::cli::{limits, money};
use crate::client::{Client, Feature};
use crate::domain::group::Model;
use crate::domain::id::GroupId;
use crate::domain::json::StrictJson;
use crate::domain::limits::{Limit, Mode};
use crate::domain::money::Budget;
use crate::wire::group::Metadata;
use crate::wire::group_request::{GroupChange, MetadataChange, NewGroup, NewHierarchy};

const CREATE_AFTER_HELP: &str = "\
Examples:
  keyward group create acct_7 --model lab/model --limit requests/minute=60 --limit tokens/day=500000
  keyward group create acct_7_team --parent-customer acct_7 --models-file models.json
  keyward group create acct_8 --parent-customer all --inherit-models
  keyward group create acct_9 --plan trial";

/// Create a group
#[derive(clap::Args)]
#[command(after_help = CREATE_AFTER_HELP)]
#[command(group = clap::ArgGroup::new("slugs").args(["model", "models_file", "inherit_models", "plan"]).required(true).multiple(true))]
#[command(mut_arg("limit", |limit| limit.requires("model")))]
#[command(group = clap::ArgGroup::new("any_parent").args(["parent", "parent_customer"]))]
pub struct CreateArgs {
    /// Your own id for the customer, unique in the workspace
    external_id: String,
    /// Display name
    #[arg(long)]
    name: Option<String>,
    #[command(flatten)]
    models: ModelArgs,
    /// The external id of a group whose models, limits, prices and budgets this one follows
    #[arg(long, value_name = "EXTERNAL_ID", value_parser = ExternalId::parse)]
    plan: Option<ExternalId>,
    /// A cap on spend across all models: day, month or total. Repeatable
    #[arg(long, value_name = "UNIT=AMOUNT", value_parser = money::parse_budget)]
    budget: Vec<Budget>,
    /// The parent group's id
    #[arg(long, value_name = "ID", value_parser = group_selector::group_id_parser("--parent-customer"))]
    parent: Option<GroupId>,
    /// The parent group's external id, instead of --parent
    #[arg(long, value_name = "EXTERNAL_ID", value_parser = ExternalId::parse)]
    parent_customer: Option<ExternalId>,
    /// Also allow the parent's models, including any that it gains later
    #[arg(long, requires = "any_parent")]
    inherit_models: bool,
    /// How limits are enforced. A root defaults to independent, and a child always has its parent's
    /// mode
    #[arg(long, ignore_case = true)]
    mode: Option<Mode>,
}

impl CreateArgs {
    pub async fn into_request(self, client: &Client) -> Result<NewGroup<Value>> {
        let models = self.models.into_json()?;
        client.require_features(features(self.inherit_models, &self.budget)).await?;
        let parent = group_selector::resolve(client, self.parent, self.parent_customer).await?;
        Ok(NewGroup {
            inherit_models: self.inherit_models.then_some(true),
            metadata: Metadata { name: self.name, external_entity_id: self.external_id },
            models: if models.is_null() { json!([]) } else { models },
            hierarchy: NewHierarchy {
                limit_enforcement: self.mode,
                parent_group_id: parent.map(|id| id.to_string()),
            },
            plan_group_id: resolve_plan(client, self.plan).await?,
            prices: Vec::new(),
            budgets: self.budget,
            enabled: None,
        })
    }
}

pub const UPDATE_AFTER_HELP: &str = "\
--limit alone sets that limit on every model that the group itself lists, and with --add-model on
only those. Both keep other models and limits. --model and --models-file replace all of the group's
models and their limits.

Examples:
  keyward group update --customer acct_7 --pause
  keyward group update --customer acct_7 --plan pro
  keyward group update --customer pro --limit requests/minute=120
  keyward group update GROUP_ID --add-model lab/large --limit tokens/day=500000
  keyward group update --customer acct_7 --budget total=0 --budget month=500";

const UPDATE_FLAGS: [&str; 15] = [
    "name",
    "model",
    "limit",
    "models_file",
    "add_model",
    "remove_model",
    "no_models",
    "inherit_models",
    "no_inherit_models",
    "plan",
    "no_plan",
    "budget",
    "no_budgets",
    "pause",
    "resume",
];

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("change").args(UPDATE_FLAGS).required(true).multiple(true))]
pub struct UpdateArgs {
    /// Display name
    #[arg(long)]
    name: Option<String>,
    #[command(flatten)]
    models: ModelArgs,
    /// Add this model, and keep the others. Repeatable
    #[arg(long, value_name = "SLUG", conflicts_with_all = ["model", "models_file", "no_models"])]
    add_model: Vec<String>,
    /// Remove this model, and keep the others. Repeatable
    #[arg(long, value_name = "SLUG", conflicts_with_all = ["model", "models_file", "no_models"])]
    remove_model: Vec<String>,
    /// Remove all of the group's own models
    #[arg(long, conflicts_with_all = ["model", "limit", "models_file"])]
    no_models: bool,
    /// Also allow the parent's models, including any that it gains later
    #[arg(long, conflicts_with = "no_inherit_models")]
    inherit_models: bool,
    /// Stop inheriting the parent's models
    #[arg(long)]
    no_inherit_models: bool,
    /// The external id of a group whose models, limits, prices and budgets this one follows
    #[arg(long, value_name = "EXTERNAL_ID", value_parser = ExternalId::parse)]
    plan: Option<ExternalId>,
    /// Stop following a plan
    #[arg(long, conflicts_with = "plan")]
    no_plan: bool,
    /// A cap on spend across all models: day, month or total. Repeatable. Replaces all of the
    /// group's own budgets
    #[arg(long, value_name = "UNIT=AMOUNT", value_parser = money::parse_budget)]
    budget: Vec<Budget>,
    /// Remove the group's own budgets. What was spent and credited stays counted
    #[arg(long, conflicts_with = "budget")]
    no_budgets: bool,
    /// Reject the keys of this group and its descendants until it is resumed
    #[arg(long, conflicts_with = "resume")]
    pause: bool,
    /// Resume a paused group
    #[arg(long)]
    resume: bool,
    /// Skip the confirmation that --model asks for on a terminal before it removes anything
    #[arg(long, short)]
    yes: bool,
}

impl UpdateArgs {
    /// The part of the change that depends on the group's current models.
    pub fn model_edit(&self) -> ModelEdit {
        if !self.models.model.is_empty() {
            return ModelEdit::default();
        }
        let (add, remove) = (self.add_model.clone(), self.remove_model.clone());
        ModelEdit { add, remove, limits: self.models.limit.clone() }
    }

    pub fn confirms_removals(&self) -> bool {
        !self.models.model.is_empty() && !self.yes
    }

    /// The rest of the change.
    pub async fn into_request(self, client: &Client) -> Result<GroupChange<Value>> {
        let models = if self.no_models { json!([]) } else { self.models.into_json()? };
        client.require_features(features(self.inherit_models, &self.budget)).await?;
        let plan = resolve_plan(client, self.plan).await?;
        Ok(GroupChange {
            inherit_models: (self.inherit_models || self.no_inherit_models)
                .then_some(self.inherit_models),
            metadata: MetadataChange { name: self.name },
            models: Some(models),
            plan_group_id: (self.no_plan || plan.is_some()).then_some(plan),
            prices: None,
            budgets: (self.no_budgets || !self.budget.is_empty()).then_some(self.budget),
            enabled: (self.pause || self.resume).then_some(self.resume),
            expected_revision: None,
        })
    }
}

async fn resolve_plan(client: &Client, plan: Option<ExternalId>) -> Result<Option<String>> {
    let Some(plan) = plan else { return Ok(None) };
    client.require_features([(Feature::Plans, "--plan")]).await?;
    Ok(Some(plan.resolve(client).await.context("cannot find --plan")?.to_string()))
}

fn features(inherits: bool, budgets: &[Budget]) -> impl Iterator<Item = (Feature, &'static str)> {
    let inheritance = inherits.then_some((Feature::InheritedModels, "--inherit-models"));
    inheritance.into_iter().chain((!budgets.is_empty()).then_some(money::BUDGET_FEATURE))
}

#[derive(clap::Args)]
struct ModelArgs {
    /// One of the complete list of models that the group's keys may call. Repeatable
    #[arg(long, value_name = "SLUG")]
    model: Vec<String>,
    /// A limit on each model: requests or tokens, per second, minute, day or month. Repeatable
    #[arg(long, value_name = "TYPE/UNIT=N", value_parser = limits::parse)]
    limit: Vec<Limit>,
    /// A JSON file with the API's `models` array, for limits that differ by model
    #[arg(long, value_name = "FILE", conflicts_with_all = ["model", "limit"])]
    models_file: Option<PathBuf>,
}

impl ModelArgs {
    /// Returns the API's `models` array, or null if no flag specifies a model.
    fn into_json(self) -> Result<Value> {
        if let Some(path) = &self.models_file {
            let text = decode(input::read(path, MIB)?).context("cannot read --models-file")?.text;
            let StrictJson(models) =
                serde_json::from_str(&text).context("--models-file is not valid JSON")?;
            return Ok(models);
        }
        let (rate, usage) = limits::split(&self.limit);
        let model = |slug| Model { slug, rate_limits: rate.clone(), usage_limits: usage.clone() };
        let models: Vec<Model> = self.model.into_iter().map(model).collect();
        Ok(if models.is_empty() { Value::Null } else { json!(models) })
    }
}
