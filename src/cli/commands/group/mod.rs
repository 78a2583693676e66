//! `keyward group`.

mod create;
mod draw;
mod models;
mod update;

use std::io::IsTerminal;

use anyhow::{Result, ensure};

pub use self::draw::describe_limit;
use crate::cli::output::Output;
use crate::cli::which_group::GroupArgument;
use crate::cli::{connect, input};
use crate::client::Client;
use crate::domain::text::escape_control;
use crate::wire::group::GroupView;

/// Manage groups, which carry models and limits
#[derive(clap::Subcommand)]
pub enum Command {
    Create(create::Args),
    /// Rename a group, replace its models and limits, or pause or resume it
    #[command(after_help = update::AFTER_HELP)]
    Update {
        #[command(flatten)]
        group: GroupArgument,
        #[command(flatten)]
        change: update::Change,
    },
    /// Draw the workspace's groups as a tree
    List,
    /// Show a group, and where each of its limits comes from
    Show {
        #[command(flatten)]
        group: GroupArgument,
    },
    /// Show how much of each usage limit has been spent today and this month
    Usage {
        #[command(flatten)]
        group: GroupArgument,
    },
    /// Delete a group, its descendants and all their keys, for good
    Delete {
        #[command(flatten)]
        group: GroupArgument,
        /// Do not ask first. It only ever asks on a terminal
        #[arg(long, short)]
        yes: bool,
    },
}

pub async fn run(command: Command, out: &Output) -> Result<()> {
    let client = connect::client()?;
    match command {
        Command::Create(args) => {
            let group = client.create_group(&args.into_request(&client).await?).await?;
            show(&client, &group, out).await
        }
        Command::Update { group, change } => {
            let change = change.into_request(&client).await?;
            let id = group.resolve(&client).await?;
            show(&client, &client.update_group(&id, &change).await?, out).await
        }
        Command::List => {
            let groups = client.list_groups().await?;
            out.show(&groups, draw::tree(&groups))
        }
        Command::Show { group } => {
            let id = group.resolve(&client).await?;
            show(&client, &client.get_group(&id).await?, out).await
        }
        Command::Usage { group } => {
            let usage = client.get_usage(&group.resolve(&client).await?).await?;
            out.show(&usage, draw::usage(&usage))
        }
        Command::Delete { group, yes } => {
            let id = group.resolve(&client).await?;
            if !yes && std::io::stdin().is_terminal() {
                let name =
                    escape_control(&client.get_group(&id).await?.metadata.external_entity_id);
                let question = format!("Delete {name}, its descendants and all their keys? [y/N] ");
                let answer = input::ask(&question)?.trim().to_lowercase();
                ensure!(answer == "y" || answer == "yes", "nothing was deleted");
            }
            out.show(&client.delete_group(&id).await?, [format!("Deleted {id}")])
        }
    }
}

async fn show(client: &Client, group: &GroupView, out: &Output) -> Result<()> {
    let mut ancestors = Vec::new();
    for id in group.id.self_and_ancestors().skip(1) {
        // Ancestors are read only to show their names. The group may just have been created, so
        // failing to read one must not make the command look as if it failed.
        ancestors.extend(client.get_group(&id).await.ok());
    }
    out.show(group, draw::details(group, &ancestors))
}
