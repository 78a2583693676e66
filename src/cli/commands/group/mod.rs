//! `keyward group`: creates, inspects, updates and deletes groups.

mod args;
mod render;

use std::io::IsTerminal;

use anyhow::{Result, ensure};

use crate::cli::group_selector::GroupPositional;
use crate::cli::output::Output;
use crate::cli::{connect, input, money};
use crate::client::Client;
use crate::domain::text::escape_control;
use crate::wire::group::GroupView;

/// Manage groups, which define models, limits and budgets
#[derive(clap::Subcommand)]
pub enum Command {
    Create(args::CreateArgs),
    /// Rename a group, replace its models, limits or budgets, or pause or resume it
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
            money::warn_of_unpriced_models(&client, &group.id, None, out).await;
            Ok(())
        }
        Command::Update { group, change } => {
            let change = change.into_request(&client).await?;
            let id = group.resolve(&client).await?;
            let mut removed = Vec::new();
            if let Some(budgets) = &change.budgets {
                removed = client.get_group(&id).await?.budgets;
                removed.retain(|old| budgets.iter().all(|new| new.unit != old.unit));
            }
            print_group(&client, &client.update_group(&id, &change).await?, out).await?;
            if let Some(removed) = money::format_budgets(&removed) {
                out.eprint(&format!("note: removed the group's budget {removed}"));
            }
            money::warn_of_unpriced_models(&client, &id, None, out).await;
            Ok(())
        }
        Command::List => {
            let groups = client.list_groups().await?;
            out.print(&groups, render::tree(&groups))
        }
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
                let name =
                    escape_control(&client.get_group(&id).await?.metadata.external_entity_id);
                let prompt = format!("Delete {name}, its descendants and all their keys? [y/N] ");
                let answer = input::prompt(&prompt)?.trim().to_lowercase();
                ensure!(answer == "y" || answer == "yes", "nothing was deleted");
            }
            out.print(&client.delete_group(&id).await?, [format!("Deleted {id}")])
        }
    }
}

async fn print_group(client: &Client, group: &GroupView, out: &Output) -> Result<()> {
    let mut ancestors = Vec::new();
    for id in group.id.self_and_ancestors().skip(1) {
        // Best effort: ancestors are fetched only for their names. The group may just have been
        // created, so an error here must not make the command appear to have failed.
        ancestors.extend(client.get_group(&id).await.ok());
    }
    out.print(group, render::details(group, &ancestors))
}
