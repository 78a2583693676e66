//! `keyward register`.

use anyhow::Result;
use serde_json::json;

use super::key_args::Details;
use crate::cli::connect;
use crate::cli::input;
use crate::cli::lacking_models;
use crate::cli::output::Output;
use crate::cli::pem;
use crate::cli::which_group::GroupFlag;
use crate::domain::key::ApiKey;
use crate::wire::key_request::Registration;

/// Sign and register the key on stdin
#[derive(clap::Args)]
#[command(after_help = "Example:\n  keyward register --customer acct_7 --name prod < key.txt")]
pub struct Args {
    #[command(flatten)]
    group: GroupFlag,
    #[command(flatten)]
    details: Details,
}

pub async fn run(Args { group, details }: Args, out: &Output) -> Result<()> {
    let (client, signer) = (connect::client()?, pem::private_key_from_env()?);
    let key = ApiKey::validate(input::key_from_stdin()?, details.name())?;
    let details = details.into_request(&client).await?;
    let group = group.resolve(&client).await?;
    let registration = Registration { key: key.secret().clone(), details };
    client.register(&signer, &group, &registration).await?;
    let allowed = registration.details.restrictions.allowed_models.as_deref();
    lacking_models::note(&client, &group, allowed, out).await;
    let prefix = key.prefix().as_str();
    out.show(&json!({ "ok": true, "prefix": prefix }), [format!("Registered {prefix}")])
}
