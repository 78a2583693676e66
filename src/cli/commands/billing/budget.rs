//! `keyward budget list`: prints every group's budgets as a table, CSV or JSON.

use anyhow::{Result, ensure};

use crate::billing::budgets::{self, GroupBalance};
use crate::billing::csv;
use crate::cli::connect;
use crate::cli::money::{BALANCE_HEADINGS, balance_cells};
use crate::cli::output::{Output, align_columns};
use crate::cli::usage_error::UsageError;

const CSV_HEADER: &str =
    "external_entity_id,group_id,unit,amount,credits,spent,held,remaining,reset_at,source_group";

/// List what is left of budgets. Set one with --budget on `group` and `key` commands
#[derive(clap::Subcommand)]
pub enum Command {
    /// List every group's budgets. For a key's own, use `keyward key status`
    #[command(after_help = "Example:\n  keyward budget list --over 80 --csv")]
    List {
        /// Only budgets that have spent at least this percentage of their amount and credits
        #[arg(long, value_name = "PERCENT")]
        over: Option<u32>,
        /// Print CSV
        #[arg(long)]
        csv: bool,
    },
}

pub async fn run(Command::List { over, csv }: Command, out: &Output) -> Result<()> {
    ensure!(!(csv && out.is_json()), UsageError("pass --csv or --json, not both".to_owned()));
    let mut rows = budgets::list(&connect::client()?).await?;
    rows.retain(|row| over.is_none_or(|percent| budgets::is_spent_to(&row.balance, percent)));
    out.print(&rows, if csv { render_csv(&rows) } else { render_table(&rows) })
}

fn render_csv(rows: &[GroupBalance]) -> Vec<String> {
    let line = |GroupBalance { external_entity_id, group_id, balance }: &GroupBalance| {
        let [_, amounts_and_reset @ ..] = balance_cells(balance);
        let values = [group_id.to_string(), balance.effective.budget.unit.to_string()]
            .into_iter()
            .chain(amounts_and_reset)
            .chain([balance.effective.source_group.to_string()]);
        csv::line(std::slice::from_ref(external_entity_id), values)
    };
    std::iter::once(CSV_HEADER.to_owned()).chain(rows.iter().map(line)).collect()
}

fn render_table(rows: &[GroupBalance]) -> Vec<String> {
    let header = ["GROUP"].into_iter().chain(BALANCE_HEADINGS).map(str::to_owned).collect();
    let row = |row: &GroupBalance| {
        [row.external_entity_id.clone()].into_iter().chain(balance_cells(&row.balance)).collect()
    };
    align_columns(std::iter::once(header).chain(rows.iter().map(row)), 2)
}
