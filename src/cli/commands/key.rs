//! `keyward key`.

use anyhow::{Result, ensure};
use serde_json::json;

use super::group::describe_limit;
use super::key_args::{Change, Which};
use crate::cli::connect;
use crate::cli::input;
use crate::cli::output::{Output, columns, table};
use crate::cli::which_group::GroupFlag;
use crate::domain::record::KeyState;
use crate::domain::timestamp::Timestamp;
use crate::wire::key::{FoundKey, KeyView};
use crate::wire::key_request::NewKey;
use crate::wire::verdict::{Question, Verdict};

/// Mint, list, find, change, revoke and verify keys
#[derive(clap::Subcommand)]
pub enum Command {
    /// Mint a key and show it, once
    Create {
        #[command(flatten)]
        group: GroupFlag,
        /// A name to show in lists
        #[arg(long)]
        name: Option<String>,
        /// An RFC 3339 time, such as 2040-01-31T00:00:00Z
        #[arg(long, value_name = "TIME")]
        expires_at: Option<String>,
    },
    /// List a group's unrevoked keys
    List {
        #[command(flatten)]
        group: GroupFlag,
    },
    /// Show a key's customer and state, even a revoked key's
    #[command(after_help = "Examples:\n  keyward key show PREFIX\n  keyward key show < leaked.txt")]
    Show(Which),
    /// Rename, expire, pause, resume or move a key
    #[command(
        after_help = "Examples:\n  keyward key update PREFIX --pause\n  keyward key update PREFIX --to-customer acct_7"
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
        Command::Create { group, name, expires_at } => {
            let group = group.resolve(&client).await?;
            let key =
                client.mint(&group, &NewKey { name, expires_at, ..NewKey::default() }).await?;
            out.note("Save the key now: only its hash is stored.");
            out.show(&key, [&key.api_key])
        }
        Command::List { group } => {
            let keys = client.list_keys(&group.resolve(&client).await?).await?;
            let rows = keys.iter().map(|key| {
                let enabled = if key.enabled { "yes" } else { "paused" };
                let name = key.name.clone().unwrap_or_default();
                [
                    key.prefix.as_str().to_owned(),
                    key.created_at.to_string(),
                    enabled.to_owned(),
                    expiry(key),
                    name,
                ]
            });
            out.show(&keys, table(["PREFIX", "CREATED", "ENABLED", "EXPIRES", "NAME"], rows))
        }
        Command::Show(which) => show(&which.records(&client).await?, out),
        Command::Update { which, change } => {
            let (change, mut records) = (change.into_request(&client).await?, Vec::new());
            for prefix in which.unrevoked(&client).await? {
                records.push(client.update_key(&prefix, &change).await?);
            }
            show(&records, out)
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
            let verdict = client.verify(&Question { key, model, tokens }).await?;
            out.show(&verdict, describe(&verdict))?;
            ensure!(verdict.valid, "the key was refused: {}", verdict.code);
            Ok(())
        }
    }
}

fn expiry(key: &KeyView) -> String {
    match key.expires_at {
        Some(end) if end <= Timestamp::now() => format!("{end} (expired)"),
        Some(end) => end.to_string(),
        None => "never".to_owned(),
    }
}

/// With `--json`, the first record alone.
fn show(records: &[FoundKey], out: &Output) -> Result<()> {
    let blocks: Vec<Vec<String>> = records.iter().map(details).collect();
    out.show(&records.first(), blocks.join(&String::new()))
}

fn details(found: &FoundKey) -> Vec<String> {
    let key = &found.key;
    let state = match found.state {
        KeyState::Disabled if key.enabled => {
            "DISABLED (its group or an ancestor is paused)".to_owned()
        }
        KeyState::Disabled => "DISABLED (the key is paused)".to_owned(),
        state => state.to_string(),
    };
    let mut rows = vec![("prefix", key.prefix.as_str().to_owned()), ("state", state)];
    rows.extend(key.name.clone().map(|name| ("name", name)));
    rows.push(("group", format!("{} ({})", found.external_entity_id, found.group_id)));
    rows.extend([("created", key.created_at.to_string()), ("expires", expiry(key))]);
    columns(rows.into_iter().map(|(label, value)| [label.to_owned(), value]))
}

fn describe(verdict: &Verdict) -> Vec<String> {
    let mut rows = vec![("verdict", verdict.code.to_string())];
    if let Some(holder) = &verdict.holder {
        rows.push(("prefix", holder.prefix.as_str().to_owned()));
        rows.push(("group", format!("{} ({})", holder.external_entity_id, holder.group_id)));
    }
    if let Some(grant) = &verdict.grant {
        let slugs: Vec<&str> =
            grant.effective_models.iter().map(|model| model.slug.as_str()).collect();
        rows.extend(grant.name.clone().map(|name| ("name", name)));
        rows.push(("models", slugs.join(", ")));
        for left in grant.allowances.iter().flatten() {
            rows.push((
                "left",
                format!("{} of {}", left.remaining, describe_limit(&left.limit.limit)),
            ));
        }
    }
    if let Some((hit, seconds)) = verdict.limit.as_ref().zip(verdict.retry_after_seconds) {
        rows.push(("limit", format!("{} from {}", describe_limit(&hit.limit), hit.source_group)));
        let is_hopeless = verdict.retryable == Some(false);
        let wait = if is_hopeless {
            "never: the call is larger than the limit".to_owned()
        } else {
            format!("{seconds} s")
        };
        rows.push(("retry in", wait));
    }
    columns(rows.into_iter().map(|(label, value)| [label.to_owned(), value]))
}
