//! `keyward usage`.

use anyhow::{Result, ensure};
use clap::ValueEnum;
use serde::Serialize;

use crate::billing::usage::statement::{Dimension, Statement, Sums};
use crate::billing::usage::{csv, totals};
use crate::cli::connect;
use crate::cli::output::{Output, aligned};
use crate::cli::usage_error::UsageError;
use crate::cli::which_group::{self, Customer};
use crate::domain::id::GroupId;
use crate::domain::time::{Date, Timestamp};
use crate::wire::ledger::{MAX_DAYS, TotalQuery};

const SUM_HEADINGS: [&str; 6] = ["REQUESTS", "ESTIMATED", "INPUT", "CACHED", "OUTPUT", "TOKENS"];

/// Add up recorded calls and their tokens, for invoices
///
/// Days are in UTC. Cached tokens are a part of the input. A view credential is enough.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  keyward usage
  keyward usage --month 2030-01 --csv > 2030-01.csv
  keyward usage --from 2030-01-15 --to 2030-02-14 --customer acct_7 --by key,day")]
pub struct Args {
    /// Such as 2030-01 [default: this month]
    #[arg(long, value_parser = month, conflicts_with_all = ["from", "to"])]
    month: Option<Date>,
    /// The first day, such as 2030-01-15
    #[arg(long, value_name = "DATE", value_parser = date, requires = "to")]
    from: Option<Date>,
    /// The last day, which is included
    #[arg(long, value_name = "DATE", value_parser = date, requires = "from")]
    to: Option<Date>,
    /// Only this group and its descendants, deleted or not
    #[arg(long, value_name = "ID", value_parser = which_group::id_beside("--customer"))]
    group: Option<GroupId>,
    /// As --group, for the live group with this external id. A deleted customer needs --group
    #[arg(long, value_name = "EXTERNAL_ID", value_parser = Customer::parse, conflicts_with = "group")]
    customer: Option<Customer>,
    /// What gets a line of its own, with commas between
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "customer,model")]
    by: Vec<Dimension>,
    /// Print CSV
    #[arg(long)]
    csv: bool,
}

fn month(text: &str) -> Result<Date, &'static str> {
    Date::parse(&format!("{text}-01")).ok_or("write it like 2030-01")
}

fn date(text: &str) -> Result<Date, &'static str> {
    Date::try_from(text.to_owned())
}

impl Args {
    /// The first day and the last.
    fn days(&self) -> Result<(Date, Date)> {
        let Some((from, to)) = self.from.zip(self.to) else {
            let month = self.month.map_or_else(Timestamp::now, Date::start).month_number();
            let first_of = |month| Date::of(Timestamp::start_of_month(month));
            return Ok((first_of(month), first_of(month + 1).plus_days(-1)));
        };
        ensure!(from <= to, UsageError("--to must not be before --from".to_owned()));
        let too_long = UsageError(format!("--from and --to may span at most {MAX_DAYS} days"));
        ensure!(to < from.plus_days(MAX_DAYS), too_long);
        Ok((from, to))
    }
}

#[derive(Serialize)]
struct Shown<'a> {
    from: Date,
    to: Date,
    items: &'a Statement,
}

pub async fn run(args: Args, out: &Output) -> Result<()> {
    ensure!(!(args.csv && out.is_json()), UsageError("give --csv or --json, not both".to_owned()));
    let (from, to) = args.days()?;
    let client = connect::client()?;
    let group_id = which_group::either(&client, args.group, args.customer).await?;
    let query = TotalQuery { start_date: from, end_date: to.plus_days(1), group_id };
    let mut statement = Statement::by(&args.by);
    totals::for_each(&client, &query, |total| statement.add(&total)).await?;

    let lines = if args.csv {
        csv::lines(&statement)
    } else if statement.lines.is_empty() {
        vec![format!("No calls are recorded from {from} to {to}, UTC")]
    } else {
        [vec![format!("From {from} to {to}, UTC"), String::new()], table(&statement)].concat()
    };
    out.show(&Shown { from, to, items: &statement }, lines)
}

fn table(statement: &Statement) -> Vec<String> {
    let row = |labels: &[String], sums: &Sums| [labels, &sums.map(in_thousands)].concat();
    let names = statement.by.iter().filter_map(ValueEnum::to_possible_value);
    let header = names.map(|name| name.get_name().to_uppercase());
    let mut rows = vec![header.chain(SUM_HEADINGS.map(str::to_owned)).collect()];
    rows.extend(statement.lines.iter().map(|(labels, sums)| row(labels, sums)));
    let mut all = vec!["TOTAL".to_owned()];
    all.resize(statement.by.len(), String::new());
    rows.push(row(&all, &statement.overall));
    aligned(rows, statement.by.len())
}

/// As `1,234,567`.
fn in_thousands(number: u128) -> String {
    match number / 1000 {
        0 => number.to_string(),
        thousands => format!("{},{:03}", in_thousands(thousands), number % 1000),
    }
}
