//! `keyward group`.

mod create;
mod draw;
mod models;
mod update;

use std::io::IsTerminal;

use anyhow::{Result, ensure};

pub use self::draw::describe_limit;
use crate::cli::output::Output;
use crate::cli::{connect, input};
use crate::client::Client;
use crate::domain::id::GroupId;
use crate::domain::text::inert;
use crate::wire::group::GroupView;

/// Manage groups, which carry models and limits
#[derive(clap::Subcommand)]
pub enum Command {
    Create(create::Args),
    Update(update::Args),
    /// Draw the workspace's groups as a tree
    List,
    /// Show a group, and where each of its limits comes from
    Show {
        /// The group's id, from `keyward group list`
        #[arg(value_parser = GroupId::parse)]
        id: GroupId,
    },
    /// Show how much of each usage limit has been spent today and this month
    Usage {
        /// The group's id, from `keyward group list`
        #[arg(value_parser = GroupId::parse)]
        id: GroupId,
    },
    /// Delete a group, its descendants and all their keys, for good
    Delete {
        /// The group's id, from `keyward group list`
        #[arg(value_parser = GroupId::parse)]
        id: GroupId,
        /// Do not ask first. It only ever asks on a terminal
        #[arg(long, short)]
        yes: bool,
    },
}

pub async fn run(command: Command, out: &Output) -> Result<()> {
    let client = connect::client()?;
    match command {
        Command::Create(args) => {
            let group = client.create_group(&args.into_request()?).await?;
            show(&client, &group, out).await
        }
        Command::Update(args) => {
            let id = args.id.clone();
            show(&client, &client.update_group(&id, &args.into_request()?).await?, out).await
        }
        Command::List => {
            let groups = client.list_groups().await?;
            out.show(&groups, draw::tree(&groups))
        }
        Command::Show { id } => show(&client, &client.get_group(&id).await?, out).await,
        Command::Usage { id } => {
            let usage = client.get_usage(&id).await?;
            out.show(&usage, draw::usage(&usage))
        }
        Command::Delete { id, yes } => {
            if !yes && std::io::stdin().is_terminal() {
                let name = inert(&client.get_group(&id).await?.metadata.external_entity_id);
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
    for id in group.id.upward().skip(1) {
        // Ancestors are read only to show their names. The group may just have been created, so
        // failing to read one must not make the command look as if it failed.
        ancestors.extend(client.get_group(&id).await.ok());
    }
    out.show(group, draw::details(group, &ancestors))
}
