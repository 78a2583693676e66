//! `keyward group`: creates, inspects, updates and deletes groups.

mod args;
mod model_edit;
mod render;
mod update;

use std::io::IsTerminal;

use anyhow::{Result, ensure};

use crate::cli::group_selector::GroupPositional;
use crate::cli::output::Output;
use crate::cli::{connect, input, money};
use crate::client::Client;
use crate::wire::group::GroupView;

/// Manage groups, which define models, limits and budgets
#[derive(clap::Subcommand)]
pub enum Command {
    Create(args::CreateArgs),
    /// Rename a group, change its models, limits, plan or budgets, or pause or resume it
    #[command(after_help = args::UPDATE_AFTER_HELP)]
    Update {
        #[command(flatten)]
        group: GroupPositional,
        #[command(flatten)]
        change: args::UpdateArgs,
    },
    /// List the workspace's groups as a tree
    List,
    /// Show a group, and where each of its limits comes from
    Show {
        #[command(flatten)]
        group: GroupPositional,
    },
    /// Show how much of each usage limit has been used today and this month
    Usage {
        #[command(flatten)]
        group: GroupPositional,
    },
    /// Permanently delete a group, its descendants and all their keys
    Delete {
        #[command(flatten)]
        group: GroupPositional,
        /// Skip the confirmation prompt, which appears only on a terminal
        #[arg(long, short)]
        yes: bool,
    },
}

pub async fn run(command: Command, out: &Output) -> Result<()> {
    let client = connect::client()?;
    match command {
        Command::Create(args) => {
            let group = client.create_group(&args.into_request(&client).await?).await?;
            print_group(&client, &group, out).await?;
            money::warn_of_unpriced_models(&client, &group, None, out).await;
            Ok(())
        }
        Command::Update { group, change } => update::run(&client, group, change, out).await,
        Command::List if out.is_json() => out.print_json_array(client.group_pages()).await,
        Command::List => out.print(&(), render::tree(&client.list_groups().await?)),
        Command::Show { group } => {
            let id = group.resolve(&client).await?;
            print_group(&client, &client.get_group(&id).await?, out).await
        }
        Command::Usage { group } => {
            let usage = client.get_usage(&group.resolve(&client).await?).await?;
            out.print(&usage, render::usage(&usage))
        }
        Command::Delete { group, yes } => {
            let id = group.resolve(&client).await?;
            if !yes && std::io::stdin().is_terminal() {
                let name = client.get_group(&id).await?.metadata.external_entity_id;
                let question = format!("Delete {name}, its descendants and all their keys?");
                ensure!(input::confirm(&question)?, "nothing was deleted");
            }
            out.print(&client.delete_group(&id).await?, [format!("Deleted {id}")])
        }
    }
}

async fn print_group(client: &Client, group: &GroupView, out: &Output) -> Result<()> {
    // Best effort: other groups are fetched only for their names. The group may just have been
    // created, so an error here must not make the command appear to have failed.
    let (mut ancestors, mut plans) = (Vec::new(), Vec::new());
    for id in group.id.self_and_ancestors().skip(1) {
        ancestors.extend(client.get_group(&id).await.ok());
    }
    for id in ancestors.iter().chain([group]).flat_map(|group| &group.plan_group_id) {
        plans.extend(client.get_group(id).await.ok());
    }
    out.print(group, render::details(group, &ancestors, &plans))
}
