//! `keyward events`: exports the usage event feed to stdout or to a webhook.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use serde_json::json;

use crate::billing::events::checkpoint::Checkpoint;
use crate::billing::events::feed::{Feed, PAGE_SIZE};
use crate::billing::events::state_file::{FeedSource, StateFile};
use crate::billing::events::webhook::{BATCH_SIZE, DeliveryError, Webhook};
use crate::cli::output::{Output, StdoutClosed};
use crate::cli::usage_error::UsageError;
use crate::cli::{connect, input, signal};
use crate::client::Client;
use crate::domain::time::{Date, Timestamp};

/// Print usage events as JSON Lines, or deliver them as signed webhooks
///
/// Events are sent oldest first, and those of the last minute are withheld. Delivery is at least
/// once: an event can repeat after a crash, so deduplicate by idempotencyKey. A view credential is
/// sufficient.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  keyward events --since 2026-01-01 > events.jsonl
  keyward events --since 2026-01-01 --state billing.json --follow --post https://example.com/hook")]
pub struct Args {
    /// Start time, as RFC 3339 or a UTC date. With --state, only the first run uses it
    #[arg(long, value_name = "TIME", value_parser = parse_time, required_unless_present = "state")]
    since: Option<Timestamp>,
    /// Save a checkpoint in this file, and resume from it
    #[arg(long, value_name = "FILE")]
    state: Option<PathBuf>,
    /// Keep running, and send new events as they arrive
    #[arg(long)]
    follow: bool,
    /// POST the events to this URL, signed with KEYWARD_WEBHOOK_SECRET
    #[arg(long, value_name = "URL")]
    post: Option<String>,
}

fn parse_time(text: &str) -> Result<Timestamp, &'static str> {
    let time = Timestamp::parse_rounding_up(text).or_else(|| Date::parse(text).map(Date::start));
    time.ok_or("expected a time such as 2030-01-31T12:00:00Z or 2030-01-31")
}

pub async fn run(args: Args, out: &Output) -> Result<()> {
    let client = connect::client()?;
    let webhook = args.post.as_deref().map(webhook_from_env).transpose()?;
    let (state, saved) =
        args.state.as_deref().map(|path| open_state_file(path, &client)).transpose()?.unzip();
    let missing_start = || UsageError("the state file does not exist yet: pass --since".to_owned());
    let checkpoint =
        saved.flatten().or(args.since.map(Checkpoint::at)).ok_or_else(missing_start)?;
    let warn = |message: &str| out.eprint(message);
    let feed = Feed { client: &client, checkpoint, state, follow: args.follow, warn: &warn };

    let Some(webhook) = webhook else {
        let print = feed.run(PAGE_SIZE, async |events| out.print_json_lines(events));
        return match until_shutdown(args.follow, print).await {
            Err(error) if error.is::<StdoutClosed>() => Ok(()),
            result => result,
        };
    };
    let mut delivered = 0;
    let deliver = feed.run(BATCH_SIZE, async |events| {
        webhook.deliver(events, args.follow, warn).await?;
        delivered += events.len();
        Ok(())
    });
    until_shutdown(args.follow, deliver).await.map_err(|error| match error.downcast_ref() {
        Some(batch) => anyhow!("{batch}. {}", recovery_hint(batch, args.state.as_deref())),
        None => error,
    })?;
    out.print(&json!({ "delivered": delivered }), [format!("Events delivered: {delivered}")])
}

fn webhook_from_env(url: &str) -> Result<Webhook> {
    let secret = input::required_env(
        "KEYWARD_WEBHOOK_SECRET",
        "the signing secret shared with the receiver",
    )?;
    Webhook::new(url, &secret).map_err(|error| UsageError(error.to_string()).into())
}

fn open_state_file(path: &Path, client: &Client) -> Result<(StateFile, Option<Checkpoint>)> {
    let source = FeedSource { url: client.url().to_owned(), workspace: connect::workspace()? };
    StateFile::open(path, source)
        .with_context(|| format!("cannot use {}", input::display_path(path)))
}

/// Runs `work` until it finishes or, with `--follow`, until a shutdown signal, which is the normal
/// way to stop. Handling the signal also prevents a partly written line.
async fn until_shutdown(follow: bool, work: impl Future<Output = Result<()>>) -> Result<()> {
    if !follow {
        return work.await;
    }
    let mut shutdown = signal::shutdown_listener()?;
    tokio::select! { result = work => result, () = shutdown() => Ok(()) }
}

/// Explains how to retry or skip a batch that could not be delivered.
fn recovery_hint(
    DeliveryError { first, skip_to, .. }: &DeliveryError,
    state: Option<&Path>,
) -> String {
    match state {
        Some(path) => format!(
            "Nothing was skipped, and the next run retries this batch. To skip it, set \"since\" \
             to \"{}\" and \"after\" to {} in {}",
            skip_to.since,
            json!(skip_to.after),
            path.display()
        ),
        None => format!(
            "To retry the batch, run with --since {first}. To skip it, and the rest of its last \
             millisecond, run with --since {}",
            Timestamp::from_millis(skip_to.since.millis() + 1)
        ),
    }
}
