//! `keyward credential`: creates, lists and revokes workspace credentials, directly in DynamoDB.

use anyhow::{Result, ensure};
use secrecy::ExposeSecret;
use serde_json::{Value, json};

use super::workspace::SAVE_CREDENTIAL_NOTICE;
use crate::cli::connect::{NO_SUCH_WORKSPACE, operator_store};
use crate::cli::output::{Output, columns, table};
use crate::domain::id::Id;
use crate::domain::text::MAX_TEXT_LENGTH;
use crate::domain::time::Timestamp;
use crate::domain::workspace::{Credential, CredentialToken, Scope};
use crate::store::{ReadSet, TombstoneOutcome};

/// Manage a workspace's credentials. Requires AWS permissions on KEYWARD_TABLE
#[derive(clap::Subcommand)]
pub enum Command {
    /// Create a credential and print it. It cannot be shown again
    Create {
        /// The workspace's id, from `keyward workspace list`
        #[arg(value_parser = Id::parse)]
        workspace: Id,
        /// Which routes the credential may call
        #[arg(long)]
        scope: Scope,
        /// Who or what uses it. It is shown by `credential list` and in audit lines
        #[arg(long, value_parser = parse_name)]
        name: Option<String>,
    },
    /// List the credentials that are not revoked
    List {
        /// The workspace's id, from `keyward workspace list`
        #[arg(value_parser = Id::parse)]
        workspace: Id,
    },
    /// Revoke a credential immediately and permanently
    Revoke {
        /// The workspace's id, from `keyward workspace list`
        #[arg(value_parser = Id::parse)]
        workspace: Id,
        /// The credential's id, which is the third part of kw_WORKSPACE_ID_SECRET
        #[arg(value_parser = Id::parse)]
        id: Id,
    },
}

fn parse_name(text: &str) -> Result<String, String> {
    if !(1..=MAX_TEXT_LENGTH).contains(&text.chars().count()) {
        Err(format!("a name must have 1 to {MAX_TEXT_LENGTH} characters"))
    } else if CredentialToken::parse(text.trim().into()).is_some() {
        Err("a name is stored and logged, so it must not be a credential".to_owned())
    } else {
        Ok(text.to_owned())
    }
}

pub async fn run(command: Command, out: &Output) -> Result<()> {
    let (Command::Create { workspace, .. }
    | Command::List { workspace }
    | Command::Revoke { workspace, .. }) = &command;
    let store = operator_store().await?;
    let snapshot = store.read(ReadSet::new(workspace).workspace()).await?;
    ensure!(snapshot.workspace()?.is_some(), NO_SUCH_WORKSPACE);

    match &command {
        Command::Create { scope, name, .. } => {
            let (token, credential) = Credential::generate(workspace, *scope, Timestamp::now());
            let credential = Credential { name: name.clone(), ..credential };
            store.create_credential(workspace, &credential).await?;
            let (id, api_key) = (&credential.id, token.secret.expose_secret());
            out.eprint(SAVE_CREDENTIAL_NOTICE);
            out.print(
                &json!({ "id": id, "name": name, "scope": scope, "api_key": api_key }),
                columns([["id".into(), id.to_string()], ["credential".into(), api_key.into()]]),
            )
        }
        Command::List { .. } => {
            let credentials = store.list_credentials(workspace).await?;
            let value = |Credential { id, name, scope, created_at, .. }: &Credential| json!({ "id": id, "name": name, "scope": scope, "created_at": created_at });
            let rows = credentials.iter().map(|credential| {
                [
                    credential.id.to_string(),
                    credential.scope.to_string(),
                    credential.created_at.to_string(),
                    credential.name.clone().unwrap_or_default(),
                ]
            });
            out.print(
                &credentials.iter().map(value).collect::<Value>(),
                table(["ID", "SCOPE", "CREATED", "NAME"], rows),
            )
        }
        Command::Revoke { id, .. } => {
            let revoked = store.revoke_credential(workspace, id, Timestamp::now()).await?;
            ensure!(
                revoked == TombstoneOutcome::Tombstoned,
                "this workspace has no such credential, or it is already revoked"
            );
            out.print(&json!({ "id": id, "revoked": true }), [format!("Revoked credential {id}")])
        }
    }
}
