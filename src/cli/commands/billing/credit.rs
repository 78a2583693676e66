//! `keyward credit`: adds and lists credits.

use anyhow::{Context, Result};

use crate::cli::connect;
use crate::cli::group_selector::{self, ExternalId};
use crate::cli::money::{format_unit, parse_signed_amount, parse_unit};
use crate::cli::output::{Output, table};
use crate::client::{Client, Retry};
use crate::domain::id::GroupId;
use crate::domain::money::{Amount, BudgetUnit, Credit, CreditTarget};
use crate::domain::prefix::Prefix;
use crate::wire::credit::NewCredit;

/// Add and list credits, which add to what is left of a budget
#[derive(clap::Subcommand)]
pub enum Command {
    /// Add a credit. Repeating it with the same --id changes nothing
    #[command(after_help = "Examples:
  keyward credit add 20 --customer acct_7 --id payment_1042
  keyward credit add -2.5 --customer acct_7 --id refund_311 --note 'Partial refund'")]
    Add {
        /// A negative amount is a correction
        #[arg(value_parser = parse_signed_amount, allow_negative_numbers = true)]
        amount: Amount,
        #[command(flatten)]
        target: TargetArgs,
        /// Your idempotency key, such as a payment's id. It is unique in the workspace for ever
        #[arg(long)]
        id: String,
        /// The budget to add to: total, or the current day or month
        #[arg(long, value_parser = parse_unit, default_value = "total")]
        unit: BudgetUnit,
        /// Shown by `credit list`
        #[arg(long)]
        note: Option<String>,
    },
    /// List a group's or a key's credits, oldest first
    List {
        #[command(flatten)]
        target: TargetArgs,
    },
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub struct TargetArgs {
    /// The group's id, from `keyward group list`
    #[arg(long, value_name = "ID", value_parser = group_selector::group_id_parser("--customer"))]
    group: Option<GroupId>,
    /// The group's external id, instead of --group
    #[arg(long, value_name = "EXTERNAL_ID", value_parser = ExternalId::parse)]
    customer: Option<ExternalId>,
    /// The prefix of a key that has a budget of its own
    #[arg(long, visible_alias = "key", allow_hyphen_values = true, value_parser = parse_prefix)]
    prefix: Option<Prefix>,
}

fn parse_prefix(text: &str) -> Result<Prefix, &'static str> {
    Prefix::parse(text).ok_or("expected a 16-character prefix, as shown by `keyward key list`")
}

impl TargetArgs {
    async fn resolve(self, client: &Client) -> Result<CreditTarget> {
        let group = group_selector::resolve(client, self.group, self.customer).await?;
        let target = group.map(CreditTarget::Group).or(self.prefix.map(CreditTarget::Key));
        target.context("pass --group, --customer or --prefix")
    }
}

pub async fn run(command: Command, out: &Output) -> Result<()> {
    let client = connect::client()?;
    match command {
        Command::Add { amount, target, id, unit, note } => {
            let target = target.resolve(&client).await?;
            let request = NewCredit { id, amount, unit: Some(unit), target, note };
            let credit = Retry::default().run(|| client.add_credit(&request)).await?;
            out.print(&credit, render(std::slice::from_ref(&credit)))
        }
        Command::List { target } => {
            let credits = client.list_credits(&target.resolve(&client).await?).await?;
            out.print(&credits, render(&credits))
        }
    }
}

fn render(credits: &[Credit]) -> Vec<String> {
    let row = |Credit { id, amount, unit, note, created_at, .. }: &Credit| {
        let note = note.clone().unwrap_or_default();
        [created_at.to_string(), amount.to_string(), format_unit(*unit), id.clone(), note]
    };
    table(["ADDED", "AMOUNT", "BUDGET", "ID", "NOTE"], credits.iter().map(row))
}
