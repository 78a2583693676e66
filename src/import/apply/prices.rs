//! Checks that every model under an imported budget has a price, without which calls to it would be
//! rejected.

use std::collections::{BTreeSet, HashMap};

use anyhow::{Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};

use super::row_sender::Destination;
use crate::client::{Client, ClientError, Retry};
use crate::domain::id::GroupId;
use crate::import::plan::{ImportOptions, ImportPlan};
use crate::import::rows::row::{GroupRef, Row};
use crate::wire::error::Code;

pub async fn check_prices(
    server: &Destination,
    plan: &ImportPlan,
    options: &ImportOptions,
) -> Result<()> {
    let mut by_group: HashMap<&GroupRef, Vec<&Row>> = HashMap::new();
    for (group_ref, row) in
        plan.budgeted_rows(options).filter_map(|row| Some((row.group_ref.as_ref()?, row)))
    {
        by_group.entry(group_ref).or_default().push(row);
    }
    let (client, retry) = (&server.client, &Retry::default());
    let of_new_group = match &options.group {
        Some(parent) if options.create_groups && !by_group.is_empty() => {
            unpriced_models(client, retry, parent).await?
        }
        _ => Vec::new(),
    };
    let may_call = |row: &Row, slug: &String| {
        options.limits_of(row).is_none_or(|own| own.allows(slug))
            && options.group_settings_of(row).models.is_none_or(|models| models.contains(slug))
    };
    let unpriced = stream::iter(by_group).map(async |(group_ref, rows)| {
        let group = match group_ref {
            GroupRef::Id(id) => Some(id.clone()),
            GroupRef::External(id) => retry.run(|| client.find_group(id)).await?,
        };
        let mut slugs = match group {
            Some(group) => unpriced_models(client, retry, &group).await?,
            None => of_new_group.clone(),
        };
        slugs.retain(|slug| rows.iter().any(|row| may_call(row, slug)));
        Ok::<_, ClientError>(BTreeSet::from_iter(slugs))
    });
    let unpriced = unpriced.buffer_unordered(server.concurrency).try_concat().await?;
    ensure!(
        unpriced.is_empty(),
        "a key under a budget cannot call a model that has no price: use `keyward price set` for {}",
        Vec::from_iter(unpriced).join(", ")
    );
    Ok(())
}

async fn unpriced_models(
    client: &Client,
    retry: &Retry,
    group: &GroupId,
) -> Result<Vec<String>, ClientError> {
    let group = match retry.run(|| client.get_group(group)).await {
        // The rows that name this group will fail.
        Err(failure)
            if matches!(failure.code(), Some(Code::GroupNotFound | Code::ForeignGroup)) =>
        {
            return Ok(Vec::new());
        }
        group => group?,
    };
    Ok(group.unpriced_slugs().cloned().collect())
}
