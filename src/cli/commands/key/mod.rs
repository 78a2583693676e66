//! `keyward key`: creates, inspects, updates, revokes and verifies keys.

pub mod args;
pub mod missing_models;
mod render;

use anyhow::{Result, ensure};
use serde_json::json;

use self::args::{KeySelector, NewKeyArgs, UpdateArgs};
use crate::cli::connect;
use crate::cli::group_selector::GroupOption;
use crate::cli::input;
use crate::cli::output::Output;
use crate::domain::money::CallSize;
use crate::wire::key::FoundKey;
use crate::wire::verdict::VerifyRequest;

/// Create, list, show, update, revoke and verify keys
#[derive(clap::Subcommand)]
pub enum Command {
    /// Mint a new key and print it. It cannot be shown again
    Create {
        #[command(flatten)]
        group: GroupOption,
        #[command(flatten)]
        details: NewKeyArgs,
    },
    /// List a group's unrevoked keys
    List {
        #[command(flatten)]
        group: GroupOption,
    },
    /// Show a key's customer and state, even if it is revoked
    #[command(after_help = "Examples:\n  keyward key show PREFIX\n  keyward key show < leaked.txt")]
    Show(KeySelector),
    /// Show every limit and budget in force for a key, and how much of each is used
    #[command(
        after_help = "Examples:\n  keyward key status PREFIX\n  keyward key status < key.txt"
    )]
    Status(KeySelector),
    /// Rename, expire, pause, resume, restrict or move a key
    #[command(
        after_help = "Examples:\n  keyward key update PREFIX --pause\n  keyward key update PREFIX --to-customer acct_7\n  keyward key update PREFIX --model lab/small --limit requests/minute=2"
    )]
    Update {
        #[command(flatten)]
        selector: KeySelector,
        #[command(flatten)]
        change: UpdateArgs,
    },
    /// Revoke a key immediately and permanently
    #[command(
        after_help = "Examples:\n  keyward key revoke PREFIX\n  keyward key revoke < leaked.txt"
    )]
    Revoke(KeySelector),
    /// Verify the key on stdin. Exits with 1 unless it is valid
    #[command(after_help = "Example:\n  keyward key verify --model lab/model < key.txt")]
    Verify {
        /// Also check access to this model, which counts one request against its limits
        #[arg(long, value_name = "SLUG")]
        model: Option<String>,
        /// Also count this many tokens against the limits, and hold their cost for 15 minutes
        #[arg(long, value_name = "N", requires = "model")]
        tokens: Option<u64>,
    },
}

pub async fn run(command: Command, out: &Output) -> Result<()> {
    let client = connect::client()?;
    match command {
        Command::Create { group, details } => {
            let details = details.into_request(&client).await?;
            let group = group.resolve(&client).await?;
            let key = client.mint(&group, &details).await?;
            out.eprint("Save the key now: only its hash is stored.");
            out.print(&key, [&key.api_key])?;
            missing_models::warn(&client, &group, &details.restrictions, out).await;
            Ok(())
        }
        Command::List { group } => {
            let keys = client.list_keys(&group.resolve(&client).await?).await?;
            out.print(&keys, render::list(&keys))
        }
        Command::Show(selector) => print_records(&selector.records(&client).await?, out),
        Command::Status(selector) => {
            let status = selector.status(&client).await?;
            out.print(&status, render::status(&status))
        }
        Command::Update { selector, change } => {
            let (change, mut records) = (change.into_request(&client).await?, Vec::new());
            for prefix in selector.unrevoked_prefixes(&client).await? {
                records.push(client.update_key(&prefix, &change).await?);
            }
            print_records(&records, out)?;
            let access_changed = change.allowed_models.is_some()
                || change.group_id.is_some()
                || change.budgets.is_some();
            if let Some(record) = records.first().filter(|_| access_changed) {
                missing_models::warn(&client, &record.group_id, &record.key.restrictions, out)
                    .await;
            }
            Ok(())
        }
        Command::Revoke(selector) => {
            let prefixes = selector.unrevoked_prefixes(&client).await?;
            for prefix in &prefixes {
                client.revoke_key(prefix).await?;
            }
            let lines = prefixes.iter().map(|prefix| format!("Revoked {}", prefix.as_str()));
            out.print(&json!({ "prefix": prefixes.first() }), lines)
        }
        Command::Verify { model, tokens } => {
            let key = input::key_from_stdin()?;
            let size = CallSize { tokens, ..CallSize::default() };
            let verdict = client.verify(&VerifyRequest { key, model, size }).await?;
            out.print(&verdict, render::verdict(&verdict))?;
            ensure!(verdict.valid, "the key was rejected: {}", verdict.code);
            Ok(())
        }
    }
}

/// Prints every record as text, or only the first with `--json`.
fn print_records(records: &[FoundKey], out: &Output) -> Result<()> {
    let blocks: Vec<Vec<String>> = records.iter().map(render::details).collect();
    out.print(&records.first(), blocks.join(&String::new()))
}
