//! Checks that the server supports the features this import needs, since an older release would
//! silently ignore them.

use anyhow::Result;

use crate::client::{Client, Feature};
use crate::import::plan::{ImportOptions, ImportPlan};

pub async fn check_server_features(
    client: &Client,
    plan: &ImportPlan,
    options: &ImportOptions,
) -> Result<()> {
    let has_paused_key = plan.active_rows().any(|row| row.paused().is_some());
    let needs = [
        options.with_limits.then_some((Feature::KeyRestrictions, "--with-limits")),
        options.inherit_models.then_some((Feature::InheritedModels, "--inherit-models")),
        has_paused_key.then_some((Feature::Pause, "that a key is paused")),
    ];
    client.require(needs.into_iter().flatten()).await
}
