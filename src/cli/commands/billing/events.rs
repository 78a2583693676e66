//! `keyward events`: exports the usage event feed to stdout, a file or a webhook.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use serde_json::json;

use crate::billing::events::checkpoint::Checkpoint;
use crate::billing::events::feed::{Feed, PAGE_SIZE};
use crate::billing::events::output_file::{self, OutputFile};
use crate::billing::events::state_file::{FeedSource, StateFile};
use crate::billing::events::webhook::{self, DeliveryError, Webhook};
use crate::cli::output::{Output, StdoutClosed};
use crate::cli::usage_error::UsageError;
use crate::cli::{connect, input, signal};
use crate::client::Client;
use crate::domain::time::{Date, Timestamp};

/// Export usage events as JSON Lines, or deliver them as signed webhooks
///
/// Events are sent oldest first, and those of the last minute are withheld. Except with --output,
/// an event can repeat after a crash, so deduplicate by idempotencyKey. A view credential is
/// sufficient.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  keyward events --since 2026-01-01 > events.jsonl
  keyward events --since 2026-01-01 --state billing.json --output events.jsonl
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
    /// Append each event to this file once, even after a crash or a full disk
    #[arg(long, value_name = "FILE", requires = "state", conflicts_with = "post")]
    output: Option<PathBuf>,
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
    let saved = saved.flatten();
    let is_first_run = saved.is_none();
    let checkpoint = saved.or(args.since.map(Checkpoint::at)).ok_or_else(missing_start)?;
    let warn = |message: &str| out.eprint(message);
    let feed = Feed { client: &client, checkpoint, state, follow: args.follow, warn: &warn };

    match (&webhook, &args.output) {
        (Some(webhook), _) => post(feed, webhook, args.state.as_deref(), out).await,
        (None, Some(path)) => append(feed, path, args.state.as_deref(), is_first_run, out).await,
        (None, None) => print(feed, out).await,
    }
}

async fn print(feed: Feed<'_>, out: &Output) -> Result<()> {
    let follow = feed.follow;
    let print = feed.run(PAGE_SIZE, async |events| out.print_json_lines(events));
    match until_shutdown(follow, print).await {
        Err(error) if error.is::<StdoutClosed>() => Ok(()),
        result => result,
    }
}

async fn append(
    feed: Feed<'_>,
    path: &Path,
    state: Option<&Path>,
    is_first_run: bool,
    out: &Output,
) -> Result<()> {
    let name = input::display_path(path);
    let mut file = OutputFile::open(path).with_context(|| format!("cannot use {name}"))?;
    // Saving the checkpoint would replace the events.
    ensure!(
        state.and_then(|state| state.canonicalize().ok()) != Some(path.canonicalize()?),
        UsageError("--output and --state must be different files".to_owned())
    );
    ensure!(
        !(is_first_run && file.needs_checkpoint),
        "{name} already has events, which would be repeated because the state file is missing. \
         Restore that file, or use a new --output"
    );
    let (follow, mut written) = (feed.follow, 0);
    let append = feed.run(output_file::BATCH_SIZE, async |events| {
        written += file.append(events).with_context(|| format!("cannot write to {name}"))?;
        Ok(())
    });
    until_shutdown(follow, append).await?;
    out.print(&json!({ "written": written }), [format!("Events written: {written}")])
}

async fn post(feed: Feed<'_>, webhook: &Webhook, state: Option<&Path>, out: &Output) -> Result<()> {
    let (follow, warn, mut delivered) = (feed.follow, feed.warn, 0);
    let deliver = feed.run(webhook::BATCH_SIZE, async |events| {
        webhook.deliver(events, follow, warn).await?;
        delivered += events.len();
        Ok(())
    });
    until_shutdown(follow, deliver).await.map_err(|error| match error.downcast_ref() {
        Some(batch) => anyhow!("{batch}. {}", recovery_hint(batch, state)),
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
