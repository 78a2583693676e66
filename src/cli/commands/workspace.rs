//! `keyward workspace`.

use anyhow::{Result, ensure};
use secrecy::ExposeSecret;
use serde_json::json;

use super::public_keys;
use crate::cli::connect::operator_store;
use crate::cli::output::{Output, columns, table};
use crate::cli::usage_error::UsageError;
use crate::domain::group::MAX_TEXT_LENGTH;
use crate::domain::id::Id;
use crate::domain::time::Timestamp;
use crate::domain::workspace::{Credential, Scope, Workspace};

pub const SHOWN_ONCE: &str = "Save the credential now: only its hash is stored.";

/// Manage tenants. Needs AWS permissions on KEYWARD_TABLE
#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a workspace and its first management credential
    Create {
        /// A name to show in lists
        name: String,
    },
    /// List the workspaces
    List,
    /// Make this the only public key that registrations are checked against
    SetPublicKey(public_keys::Args),
    /// Accept signatures by a second key too, so that it can replace the first with no gap
    AddPublicKey(public_keys::Args),
    /// Stop accepting one of two public keys
    RemovePublicKey(public_keys::Args),
}

pub async fn run(command: Command, out: &Output) -> Result<()> {
    match command {
        Command::Create { name } => create(name, out).await,
        Command::List => list(out).await,
        Command::SetPublicKey(args) => public_keys::set(&args, out).await,
        Command::AddPublicKey(args) => public_keys::add(&args, out).await,
        Command::RemovePublicKey(args) => public_keys::remove(&args, out).await,
    }
}

async fn create(name: String, out: &Output) -> Result<()> {
    let fits = (1..=MAX_TEXT_LENGTH).contains(&name.chars().count());
    ensure!(fits, UsageError(format!("the name must have 1 to {MAX_TEXT_LENGTH} characters")));
    let workspace = Workspace::new(Id::random(), name, None, Timestamp::now());
    let (token, first) =
        Credential::generate(&workspace.id, Scope::Management, workspace.created_at);
    operator_store().await?.create_workspace(&workspace, &first).await?;

    let api_key = token.secret.expose_secret();
    out.note(SHOWN_ONCE);
    let Workspace { id, name, .. } = workspace;
    out.show(
        &json!({ "id": id, "name": name, "credential_id": first.id, "api_key": api_key }),
        columns([["workspace".into(), id.to_string()], ["credential".into(), api_key.into()]]),
    )
}

async fn list(out: &Output) -> Result<()> {
    let workspaces = operator_store().await?.list_workspaces().await?;
    let rows = workspaces.iter().map(|it| {
        let [first, second] = [it.public_key, it.second_public_key]
            .map(|key| key.map_or("none".to_owned(), String::from));
        [it.id.to_string(), it.created_at.to_string(), first, second, it.name.clone()]
    });
    out.show(&workspaces, table(["ID", "CREATED", "PUBLIC KEY", "SECOND PUBLIC KEY", "NAME"], rows))
}
