//! `keyward register`.

use anyhow::Result;
use serde_json::json;

use crate::cli::connect;
use crate::cli::input;
use crate::cli::output::Output;
use crate::cli::pem;
use crate::cli::which_group::GroupFlag;
use crate::domain::key::ApiKey;
use crate::wire::key_request::{NewKey, Registration};

/// Sign and register the key on stdin
#[derive(clap::Args)]
#[command(after_help = "Example:\n  keyward register --customer acct_7 --name prod < key.txt")]
pub struct Args {
    #[command(flatten)]
    group: GroupFlag,
    /// A name to show in lists
    #[arg(long)]
    name: Option<String>,
    /// An RFC 3339 time, such as 2040-01-31T00:00:00Z
    #[arg(long, value_name = "TIME")]
    expires_at: Option<String>,
}

pub async fn run(Args { group, name, expires_at }: Args, out: &Output) -> Result<()> {
    let (client, signer) = (connect::client()?, pem::private_key_from_env()?);
    let key = ApiKey::check(input::key_from_stdin()?, name.as_deref())?;
    let group = group.resolve(&client).await?;
    let details = NewKey { name, expires_at, ..NewKey::default() };
    client.register(&signer, &group, &Registration { key: key.secret().clone(), details }).await?;
    let prefix = key.prefix().as_str();
    out.show(&json!({ "ok": true, "prefix": prefix }), [format!("Registered {prefix}")])
}
