//! `keyward workspace`: creates and lists workspaces, directly in DynamoDB.

mod public_keys;

use anyhow::{Result, ensure};
use secrecy::ExposeSecret;
use serde_json::json;

use crate::cli::connect::operator_store;
use crate::cli::output::{Output, columns, table};
use crate::cli::usage_error::UsageError;
use crate::domain::id::Id;
use crate::domain::text::MAX_TEXT_LENGTH;
use crate::domain::time::Timestamp;
use crate::domain::workspace::{Credential, Scope, Workspace};

pub const SAVE_CREDENTIAL_NOTICE: &str = "Save the credential now: only its hash is stored.";

/// Manage workspaces (tenants). Requires AWS permissions on KEYWARD_TABLE
#[derive(clap::Subcommand)]
pub enum Command {
    /// Create a workspace and its first management credential
    Create {
        /// Display name
        name: String,
    },
    /// List the workspaces
    List,
    /// Set the only public key that registration signatures are verified against
    SetPublicKey(public_keys::Args),
    /// Add a second public key, to rotate keys without downtime
    AddPublicKey(public_keys::Args),
    /// Remove one of the two public keys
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
    let is_valid = (1..=MAX_TEXT_LENGTH).contains(&name.chars().count());
    ensure!(is_valid, UsageError(format!("the name must have 1 to {MAX_TEXT_LENGTH} characters")));
    let workspace = Workspace::new(Id::random(), name, None, Timestamp::now());
    let (token, first) =
        Credential::generate(&workspace.id, Scope::Management, workspace.created_at);
    operator_store().await?.create_workspace(&workspace, &first).await?;

    let api_key = token.secret.expose_secret();
    out.eprint(SAVE_CREDENTIAL_NOTICE);
    let Workspace { id, name, .. } = workspace;
    out.print(
        &json!({ "id": id, "name": name, "credential_id": first.id, "api_key": api_key }),
        columns([["workspace".into(), id.to_string()], ["credential".into(), api_key.into()]]),
    )
}

async fn list(out: &Output) -> Result<()> {
    let workspaces = operator_store().await?.list_workspaces().await?;
    let rows = workspaces.iter().map(|workspace| {
        let [first, second] = [workspace.public_key, workspace.second_public_key]
            .map(|key| key.map_or("none".to_owned(), String::from));
        [
            workspace.id.to_string(),
            workspace.created_at.to_string(),
            first,
            second,
            workspace.name.clone(),
        ]
    });
    out.print(
        &workspaces,
        table(["ID", "CREATED", "PUBLIC KEY", "SECOND PUBLIC KEY", "NAME"], rows),
    )
}
