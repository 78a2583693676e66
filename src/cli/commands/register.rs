//! `keyward register`: signs and registers an existing key.

use anyhow::Result;
use serde_json::json;

use super::key::args::NewKeyArgs;
use super::key::missing_models;
use crate::cli::connect;
use crate::cli::group_selector::GroupOption;
use crate::cli::input;
use crate::cli::output::Output;
use crate::cli::pem;
use crate::domain::key::ApiKey;
use crate::wire::key_request::Registration;

/// Sign and register the key on stdin
#[derive(clap::Args)]
#[command(after_help = "Example:\n  keyward register --customer acct_7 --name prod < key.txt")]
pub struct Args {
    #[command(flatten)]
    group: GroupOption,
    #[command(flatten)]
    details: NewKeyArgs,
}

pub async fn run(Args { group, details }: Args, out: &Output) -> Result<()> {
    let (client, signer) = (connect::client()?, pem::private_key_from_env()?);
    let key = ApiKey::validate(input::key_from_stdin()?, details.name())?;
    let details = details.into_request(&client).await?;
    let group = group.resolve(&client).await?;
    let registration = Registration { key: key.secret().clone(), details };
    client.register(&signer, &group, &registration).await?;
    missing_models::warn(&client, &group, &registration.details.restrictions, out).await;
    let prefix = key.prefix().as_str();
    out.print(&json!({ "ok": true, "prefix": prefix }), [format!("Registered {prefix}")])
}
