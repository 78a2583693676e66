//! `keyward credential`.

use anyhow::{Result, ensure};
use secrecy::ExposeSecret;
use serde_json::{Value, json};

use super::workspace::SHOWN_ONCE;
use crate::cli::connect::{NO_SUCH_WORKSPACE, operator_store};
use crate::cli::output::{Output, columns, table};
use crate::domain::id::Id;
use crate::domain::time::Timestamp;
use crate::domain::workspace::{Credential, Scope};
use crate::store::{ReadSet, TombstoneOutcome};

/// Manage a workspace's credentials. Needs AWS permissions on KEYWARD_TABLE
#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a credential and show it, once
    Create {
        /// The workspace's id, from `keyward workspace list`
        #[arg(value_parser = Id::parse)]
        workspace: Id,
        /// What it may call
        #[arg(long)]
        scope: Scope,
    },
    /// List the credentials that are not revoked
    List {
        /// The workspace's id, from `keyward workspace list`
        #[arg(value_parser = Id::parse)]
        workspace: Id,
    },
    /// Revoke a credential, at once and for good
    Revoke {
        /// The workspace's id, from `keyward workspace list`
        #[arg(value_parser = Id::parse)]
        workspace: Id,
        /// The credential's id: its third part, as in kw_WORKSPACE_ID_SECRET
        #[arg(value_parser = Id::parse)]
        id: Id,
    },
}

pub async fn run(command: Command, out: &Output) -> Result<()> {
    let (Command::Create { workspace, .. }
    | Command::List { workspace }
    | Command::Revoke { workspace, .. }) = &command;
    let store = operator_store().await?;
    let found = store.read(ReadSet::new(workspace).workspace()).await?;
    ensure!(found.workspace()?.is_some(), NO_SUCH_WORKSPACE);

    match &command {
        Command::Create { scope, .. } => {
            let (token, credential) = Credential::generate(workspace, *scope, Timestamp::now());
            store.create_credential(workspace, &credential).await?;
            let (id, api_key) = (&credential.id, token.secret.expose_secret());
            out.note(SHOWN_ONCE);
            out.show(
                &json!({ "id": id, "scope": scope, "api_key": api_key }),
                columns([["id".into(), id.to_string()], ["credential".into(), api_key.into()]]),
            )
        }
        Command::List { .. } => {
            let all = store.list_credentials(workspace).await?;
            let value = |Credential { id, scope, created_at, .. }: &Credential| json!({ "id": id, "scope": scope, "created_at": created_at });
            let rows = all
                .iter()
                .map(|it| [it.id.to_string(), it.scope.to_string(), it.created_at.to_string()]);
            out.show(
                &all.iter().map(value).collect::<Value>(),
                table(["ID", "SCOPE", "CREATED"], rows),
            )
        }
        Command::Revoke { id, .. } => {
            let revoked = store.revoke_credential(workspace, id, Timestamp::now()).await?;
            ensure!(
                revoked == TombstoneOutcome::Tombstoned,
                "this workspace has no such credential, or it is already revoked"
            );
            out.show(&json!({ "id": id, "revoked": true }), [format!("Revoked credential {id}")])
        }
    }
}
