//! `keyward table`: creates the DynamoDB table.

use anyhow::{Context, Result};
use serde_json::json;

use crate::cli::connect::operator_store;
use crate::cli::output::Output;
use crate::store::{CreateOutcome, RecoveryStatus};

/// Set up the DynamoDB table, for deployments without SAM
#[derive(clap::Subcommand)]
pub enum Command {
    /// Create KEYWARD_TABLE with its index, TTL and point-in-time recovery. Idempotent
    Create,
}

pub async fn run(Command::Create: Command, out: &Output) -> Result<()> {
    let table = operator_store().await?.table;
    let created = table.create().await? == CreateOutcome::Created;
    let recovery = table.enable_recovery().await.context("cannot enable point-in-time recovery")?;
    if recovery == RecoveryStatus::Unsupported {
        out.eprint("note: this endpoint does not support point-in-time recovery");
    }
    let table = table.name;
    let line = if created { format!("Created {table}") } else { format!("{table} already exists") };
    out.print(&json!({ "table": table, "created": created }), [line])
}
