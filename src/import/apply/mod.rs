//! Applies a plan: sends its rows to the server with bounded concurrency.
//!
//! There is no checkpoint. Each row is reconciled with the server's state, so an import is
//! idempotent and safe to run again.

mod budgets;
mod group_models;
mod group_resolver;
mod group_setup;
mod missing_keys;
mod prices;
mod reconcile;
mod row_sender;

use std::cell::RefCell;

use futures_util::{StreamExt, stream};

use self::group_models::GroupModels;
use self::group_resolver::GroupResolver;
use self::missing_keys::find_missing_keys;
use self::prices::check_prices;
use self::reconcile::RowOutcome;
pub use self::row_sender::Destination;
use self::row_sender::{RowResult, RowSender};
use crate::client::{ClientError, Feature, Retry};
use crate::import::plan::{ImportOptions, ImportPlan};
use crate::import::rows::row::Row;
use crate::import::rows::summary::ImportSummary;
use crate::wire::error::Code;

/// The server is assumed to be down after this many consecutive rows exhaust their retries.
const MAX_CONSECUTIVE_FAILURES: usize = 3;

/// Checks that the server supports the features this import needs, since an older release would
/// silently ignore them, and that it has the prices that budgets need.
pub async fn check_server(
    server: &Destination,
    plan: &ImportPlan,
    options: &ImportOptions,
) -> anyhow::Result<()> {
    let has_paused_key = plan.active_rows().any(|row| row.paused().is_some());
    let needs = [
        options.with_limits.then_some((Feature::KeyRestrictions, "--with-limits")),
        options.with_budgets.then_some((Feature::PricesAndBudgets, "--with-budgets")),
        options.inherit_models.then_some((Feature::InheritedModels, "--inherit-models")),
        has_paused_key.then_some((Feature::Pause, "that a key is paused")),
    ];
    server.client.require_features(needs.into_iter().flatten()).await?;
    check_prices(server, plan, options).await
}

/// Sends the rows and fills in the plan's summary. Returns an error only if it would affect every
/// remaining row.
pub async fn apply(
    server: &Destination,
    plan: &mut ImportPlan,
    options: &ImportOptions,
    progress: &dyn Fn(),
) -> Result<(), ClientError> {
    let ImportPlan { rows, duplicates, summary } = plan;
    let retry = &Retry::default();
    let groups = GroupResolver::new(&server.client, retry, rows, options);
    let has_one_group = rows.len() > 1 && rows.is_sorted_by(|a, b| a.group_ref == b.group_ref);
    let sender = RowSender {
        server,
        options,
        retry,
        groups,
        models: GroupModels::default(),
        matched: RefCell::default(),
    };

    // Send the first row alone, so that a wrong credential or signing key costs only one request.
    let (first, rest) = rows.split_at(rows.len().min(1));
    summary.unfinished = rows.len() + duplicates.len();
    let sent =
        send_batches(&sender, has_one_group, [first, rest, duplicates], summary, progress).await;
    summary.groups_created = sender.groups.created();
    if let outside @ [first, ..] = sender.groups.outside_parent().as_slice() {
        summary.add_note(format!(
            "owners whose existing group is not under --group: {}, such as {first}",
            outside.len()
        ));
    }
    sent?;
    if options.list_missing {
        summary.not_in_file = find_missing_keys(&sender, rows).await?;
    }
    Ok(())
}

async fn send_batches(
    sender: &RowSender<'_>,
    has_one_group: bool,
    batches: [&[Row]; 3],
    summary: &mut ImportSummary,
    progress: &dyn Fn(),
) -> Result<(), ClientError> {
    let mut consecutive_failures = 0;
    for batch in batches {
        let sent = stream::iter(batch).map(async |row| (row, sender.send(row).await));
        let mut sent = sent.buffer_unordered(sender.server.concurrency);
        while let Some((row, outcome)) = sent.next().await {
            let retries_exhausted = outcome.as_ref().is_err_and(ClientError::is_transient);
            consecutive_failures = if retries_exhausted { consecutive_failures + 1 } else { 0 };
            match outcome {
                Ok(sent) => record_result(summary, row, sent),
                Err(failure)
                    if consecutive_failures == MAX_CONSECUTIVE_FAILURES
                        || affects_every_row(&failure, sender, has_one_group) =>
                {
                    return Err(failure);
                }
                Err(failure) => summary.fail(row.location, row.prefix(), failure.to_string()),
            }
            summary.unfinished -= 1;
            progress();
        }
    }
    Ok(())
}

fn affects_every_row(failure: &ClientError, sender: &RowSender<'_>, has_one_group: bool) -> bool {
    match failure.code() {
        _ if failure.is_transient() => !sender.retry.has_connected(),
        // If no group has been created yet, the parent is the likely cause (it is at the maximum
        // depth, or has no models), and every row would fail in the same way.
        Some(Code::InvalidRequest) => sender.options.create_groups && sender.groups.created() == 0,
        Some(Code::InvalidKey | Code::BodyTooLarge | Code::KeyNotFound) => false,
        Some(Code::GroupNotFound | Code::ForeignGroup) => {
            has_one_group || sender.options.create_groups
        }
        _ => true,
    }
}

fn record_result(
    summary: &mut ImportSummary,
    row: &Row,
    RowResult { outcome, enforced, notes, prefix }: RowResult,
) {
    let prefix = || prefix.clone().or_else(|| row.prefix());
    notes.into_iter().for_each(|message| summary.add_row_note(row.location, prefix(), message));
    match outcome {
        RowOutcome::Created(action) => {
            summary.registered += 1;
            summary.count_new_key(row, action);
        }
        RowOutcome::AlreadyPresent => summary.already_present += 1,
        RowOutcome::Updated => summary.updated += 1,
        RowOutcome::Skipped => return summary.skip(row.location, prefix()),
        RowOutcome::Failed(message) => return summary.fail(row.location, prefix(), message),
    }
    summary.not_carried.add(row, &enforced);
}
