//! `keyward key`.

use anyhow::{Result, ensure};
use serde_json::json;

use super::key_args::{Change, Details, Which};
use super::key_draw;
use crate::cli::connect;
use crate::cli::input;
use crate::cli::lacking_models;
use crate::cli::output::Output;
use crate::cli::which_group::GroupFlag;
use crate::wire::key::FoundKey;
use crate::wire::verdict::VerifyRequest;

/// Mint, list, find, change, revoke and verify keys
#[derive(clap::Subcommand)]
pub enum Command {
    /// Mint a key and show it, once
    Create {
        #[command(flatten)]
        group: GroupFlag,
        #[command(flatten)]
        details: Details,
    },
    /// List a group's unrevoked keys
    List {
        #[command(flatten)]
        group: GroupFlag,
    },
    /// Show a key's customer and state, even a revoked key's
    #[command(after_help = "Examples:\n  keyward key show PREFIX\n  keyward key show < leaked.txt")]
    Show(Which),
    /// Rename, expire, pause, resume, restrict or move a key
    #[command(
        after_help = "Examples:\n  keyward key update PREFIX --pause\n  keyward key update PREFIX --to-customer acct_7\n  keyward key update PREFIX --model lab/small --limit requests/minute=2"
    )]
    Update {
        #[command(flatten)]
        which: Which,
        #[command(flatten)]
        change: Change,
    },
    /// Revoke a key, at once and for good
    #[command(
        after_help = "Examples:\n  keyward key revoke PREFIX\n  keyward key revoke < leaked.txt"
    )]
    Revoke(Which),
    /// Verify the key on stdin. Exits with 1 unless it is valid
    #[command(after_help = "Example:\n  keyward key verify --model lab/model < key.txt")]
    Verify {
        /// Also check this model, which spends one request from its limits
        #[arg(long, value_name = "SLUG")]
        model: Option<String>,
        /// Tokens to spend as well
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
            out.note("Save the key now: only its hash is stored.");
            out.show(&key, [&key.api_key])?;
            let allowed = details.restrictions.allowed_models.as_deref();
            lacking_models::note(&client, &group, allowed, out).await;
            Ok(())
        }
        Command::List { group } => {
            let keys = client.list_keys(&group.resolve(&client).await?).await?;
            out.show(&keys, key_draw::list(&keys))
        }
        Command::Show(which) => show(&which.records(&client).await?, out),
        Command::Update { which, change } => {
            let (change, mut records) = (change.into_request(&client).await?, Vec::new());
            for prefix in which.unrevoked(&client).await? {
                records.push(client.update_key(&prefix, &change).await?);
            }
            show(&records, out)?;
            let may_lack = change.allowed_models.is_some() || change.group_id.is_some();
            if let Some(found) = records.first().filter(|_| may_lack) {
                let allowed = found.key.restrictions.allowed_models.as_deref();
                lacking_models::note(&client, &found.group_id, allowed, out).await;
            }
            Ok(())
        }
        Command::Revoke(which) => {
            let prefixes = which.unrevoked(&client).await?;
            for prefix in &prefixes {
                client.revoke_key(prefix).await?;
            }
            let lines = prefixes.iter().map(|prefix| format!("Revoked {}", prefix.as_str()));
            out.show(&json!({ "prefix": prefixes.first() }), lines)
        }
        Command::Verify { model, tokens } => {
            let key = input::key_from_stdin()?;
            let verdict = client.verify(&VerifyRequest { key, model, tokens }).await?;
            out.show(&verdict, key_draw::verdict(&verdict))?;
            ensure!(verdict.valid, "the key was refused: {}", verdict.code);
            Ok(())
        }
    }
}

/// With `--json`, the first record alone.
fn show(records: &[FoundKey], out: &Output) -> Result<()> {
    let blocks: Vec<Vec<String>> = records.iter().map(key_draw::details).collect();
    out.show(&records.first(), blocks.join(&String::new()))
}
