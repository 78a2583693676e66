//! What a run needs of the server, beyond what every release has.

use anyhow::Result;

use crate::client::{Client, Feature};
use crate::import::plan::{Options, Plan};

pub async fn check_server(client: &Client, plan: &Plan, options: &Options) -> Result<()> {
    let has_paused_key = plan.live().any(|row| row.paused().is_some());
    let needs = [
        options.carries_limits.then_some((Feature::KeyRestrictions, "--with-limits")),
        options.inherits_models.then_some((Feature::InheritedModels, "--inherit-models")),
        has_paused_key.then_some((Feature::Pause, "that a key is paused")),
    ];
    client.require(needs.into_iter().flatten()).await
}
