//! `keyward events`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use serde_json::json;

use crate::billing::events::feed::{Feed, PAGE};
use crate::billing::events::position::Position;
use crate::billing::events::state::{Source, StateFile};
use crate::billing::events::webhook::{BATCH, Undelivered, Webhook};
use crate::cli::output::{Output, ReaderLeft};
use crate::cli::usage_error::UsageError;
use crate::cli::{connect, input, signal};
use crate::client::Client;
use crate::domain::time::{Date, Timestamp};

/// Print each recorded call as a line of JSON, or deliver them as signed webhooks
///
/// Events come oldest first, and the latest minute is withheld. One may come twice after a crash,
/// so tell them apart by idempotencyKey. A view credential is enough.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  keyward events --since 2030-01-01 > events.jsonl
  keyward events --since 2030-01-01 --state billing.json --follow --post https://example.com/hook")]
pub struct Args {
    /// An RFC 3339 time or a UTC date. With --state, only the first run uses it
    #[arg(long, value_name = "TIME", value_parser = time, required_unless_present = "state")]
    since: Option<Timestamp>,
    /// Keep the position in this file, and go on from it
    #[arg(long, value_name = "FILE")]
    state: Option<PathBuf>,
    /// Keep running, and hand on new events as they come
    #[arg(long)]
    follow: bool,
    /// Deliver them to this URL, signed with KEYWARD_WEBHOOK_SECRET
    #[arg(long, value_name = "URL")]
    post: Option<String>,
}

fn time(text: &str) -> Result<Timestamp, &'static str> {
    let time = Timestamp::parse_rounding_up(text).or_else(|| Date::parse(text).map(Date::start));
    time.ok_or("write it like 2030-01-31T12:00:00Z or 2030-01-31")
}

pub async fn run(args: Args, out: &Output) -> Result<()> {
    let client = connect::client()?;
    let webhook = args.post.as_deref().map(webhook).transpose()?;
    let (state, saved) = args.state.as_deref().map(|path| open(path, &client)).transpose()?.unzip();
    let no_start = || UsageError("the state file does not exist yet, so give --since".to_owned());
    let position = saved.flatten().or(args.since.map(Position::at)).ok_or_else(no_start)?;
    let note = |message: &str| out.note(message);
    let feed = Feed { client: &client, position, state, follow: args.follow, note: &note };

    let Some(webhook) = webhook else {
        let print = feed.run(PAGE, async |events| out.json_lines(events));
        return match until_stopped(args.follow, print).await {
            Err(error) if error.is::<ReaderLeft>() => Ok(()),
            printed => printed,
        };
    };
    let mut delivered = 0;
    let deliver = feed.run(BATCH, async |events| {
        webhook.deliver(events, args.follow, note).await?;
        delivered += events.len();
        Ok(())
    });
    until_stopped(args.follow, deliver).await.map_err(|error| match error.downcast_ref() {
        Some(batch) => anyhow!("{batch}. {}", ways_on(batch, args.state.as_deref())),
        None => error,
    })?;
    out.show(&json!({ "delivered": delivered }), [format!("Events delivered: {delivered}")])
}

fn webhook(url: &str) -> Result<Webhook> {
    let secret = input::variable("KEYWARD_WEBHOOK_SECRET", "the secret that the receiver checks")?;
    Webhook::new(url, &secret).map_err(|error| UsageError(error.to_string()).into())
}

fn open(path: &Path, client: &Client) -> Result<(StateFile, Option<Position>)> {
    let source = Source { url: client.url().to_owned(), workspace: connect::workspace()? };
    StateFile::open(path, source).with_context(|| format!("cannot use {}", input::describe(path)))
}

/// A signal is how `--follow` is meant to end. Catching it also keeps it from cutting a line.
async fn until_stopped(follow: bool, work: impl Future<Output = Result<()>>) -> Result<()> {
    if !follow {
        return work.await;
    }
    let mut stop = signal::stop()?;
    tokio::select! { result = work => result, () = stop() => Ok(()) }
}

fn ways_on(Undelivered { first, past, .. }: &Undelivered, state: Option<&Path>) -> String {
    match state {
        Some(path) => format!(
            "Nothing was skipped, and the next run tries it again. To pass over it, set \"since\" \
             to \"{}\" and \"after\" to {} in {}",
            past.since,
            json!(past.after),
            path.display()
        ),
        None => format!(
            "To try it again, run with --since {first}. To pass over it, and the rest of its last \
             millisecond, run with --since {}",
            Timestamp::from_millis(past.since.millis() + 1)
        ),
    }
}
