//! `keyward usage`: prints a usage statement as a table, CSV or JSON.

use anyhow::{Result, ensure};
use clap::ValueEnum;
use serde::Serialize;

use crate::billing::csv;
use crate::billing::usage::statement::{GroupBy, Statement, Sums};
use crate::billing::usage::totals;
use crate::cli::connect;
use crate::cli::group_selector::{self, ExternalId};
use crate::cli::output::{Output, align_columns};
use crate::cli::usage_error::UsageError;
use crate::domain::id::GroupId;
use crate::domain::time::{Date, Timestamp};
use crate::wire::ledger::{MAX_DAYS, TotalQuery};

const SUM_HEADINGS: [&str; 8] =
    ["REQUESTS", "ESTIMATED", "INPUT", "CACHED", "CACHE WRITE", "OUTPUT", "TOKENS", "COST"];

type CsvColumn = (&'static str, fn(&Sums) -> String);

/// Readers may select columns by position, so a new one goes last.
const CSV_COLUMNS: [CsvColumn; 9] = [
    ("requests", |sums| sums.requests.to_string()),
    ("estimated_requests", |sums| sums.estimated_requests.to_string()),
    ("input_tokens", |sums| sums.input_tokens.to_string()),
    ("cached_tokens", |sums| sums.cached_tokens.to_string()),
    ("output_tokens", |sums| sums.output_tokens.to_string()),
    ("total_tokens", |sums| sums.total_tokens.to_string()),
    ("cache_write_tokens", |sums| sums.cache_write_tokens.to_string()),
    ("cost", |sums| sums.cost.to_string()),
    ("unpriced_requests", |sums| sums.unpriced_requests.to_string()),
];

/// Sum recorded requests, tokens and costs, for invoicing
///
/// Days are in UTC. Input tokens include cached tokens and cache writes. A view credential is
/// sufficient.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  keyward usage
  keyward usage --month 2030-01 --csv > 2030-01.csv
  keyward usage --from 2030-01-15 --to 2030-02-14 --customer acct_7 --by key,day")]
pub struct Args {
    /// The month, such as 2030-01 [default: this month]
    #[arg(long, value_parser = parse_month, conflicts_with_all = ["from", "to"])]
    month: Option<Date>,
    /// The first day, such as 2030-01-15
    #[arg(long, value_name = "DATE", value_parser = parse_date, requires = "to")]
    from: Option<Date>,
    /// The last day, inclusive
    #[arg(long, value_name = "DATE", value_parser = parse_date, requires = "from")]
    to: Option<Date>,
    /// Only this group and its descendants, including deleted ones
    #[arg(long, value_name = "ID", value_parser = group_selector::group_id_parser("--customer"))]
    group: Option<GroupId>,
    /// Like --group, for the live group with this external id. Use --group for a deleted customer
    #[arg(long, value_name = "EXTERNAL_ID", value_parser = ExternalId::parse, conflicts_with = "group")]
    customer: Option<ExternalId>,
    /// Comma-separated dimensions to break the totals down by
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "customer,model")]
    by: Vec<GroupBy>,
    /// Print CSV
    #[arg(long)]
    csv: bool,
}

fn parse_month(text: &str) -> Result<Date, &'static str> {
    Date::parse(&format!("{text}-01")).ok_or("expected a month such as 2030-01")
}

fn parse_date(text: &str) -> Result<Date, &'static str> {
    Date::try_from(text.to_owned())
}

impl Args {
    /// Returns the first and last days, both inclusive.
    fn date_range(&self) -> Result<(Date, Date)> {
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
struct JsonOutput<'a> {
    from: Date,
    to: Date,
    items: &'a Statement,
}

pub async fn run(args: Args, out: &Output) -> Result<()> {
    ensure!(!(args.csv && out.is_json()), UsageError("pass --csv or --json, not both".to_owned()));
    let (from, to) = args.date_range()?;
    let client = connect::client()?;
    let group_id = group_selector::resolve(&client, args.group, args.customer).await?;
    let query = TotalQuery { start_date: from, end_date: to.plus_days(1), group_id };
    let mut statement = Statement::by(&args.by);
    totals::for_each(&client, &query, |total| statement.add(&total)).await?;

    let lines = if args.csv {
        render_csv(&statement)
    } else if statement.lines.is_empty() {
        vec![format!("No usage recorded from {from} to {to}, UTC")]
    } else {
        [vec![format!("From {from} to {to}, UTC"), String::new()], render_table(&statement)]
            .concat()
    };
    out.print(&JsonOutput { from, to, items: &statement }, lines)?;
    let Sums { requests, unpriced_requests, .. } = statement.overall;
    if unpriced_requests > 0 {
        let [unpriced, all] = [unpriced_requests, requests].map(format_thousands);
        out.eprint(&format!(
            "warning: the cost leaves out {unpriced} of {all} requests, which had no price"
        ));
    }
    Ok(())
}

fn render_csv(statement: &Statement) -> Vec<String> {
    let dimensions = statement.by.iter().map(|dimension| dimension.field());
    let header = Vec::from_iter(dimensions.chain(CSV_COLUMNS.map(|(name, _)| name))).join(",");
    let rows = statement.lines.iter();
    let rows =
        rows.map(|(labels, sums)| csv::line(labels, CSV_COLUMNS.map(|(_, value)| value(sums))));
    std::iter::once(header).chain(rows).collect()
}

fn render_table(statement: &Statement) -> Vec<String> {
    let row = |labels: &[String], sums: &Sums| {
        let counts = [
            sums.requests,
            sums.estimated_requests,
            sums.input_tokens,
            sums.cached_tokens,
            sums.cache_write_tokens,
            sums.output_tokens,
            sums.total_tokens,
        ];
        [labels, &counts.map(format_thousands), &[sums.cost.to_string()]].concat()
    };
    let names = statement.by.iter().filter_map(ValueEnum::to_possible_value);
    let header = names.map(|name| name.get_name().to_uppercase());
    let mut rows = vec![header.chain(SUM_HEADINGS.map(str::to_owned)).collect()];
    rows.extend(statement.lines.iter().map(|(labels, sums)| row(labels, sums)));
    let mut total_labels = vec!["TOTAL".to_owned()];
    total_labels.resize(statement.by.len(), String::new());
    rows.push(row(&total_labels, &statement.overall));
    align_columns(rows, statement.by.len())
}

/// Formats a number with thousands separators, such as `1,234,567`.
fn format_thousands(number: u128) -> String {
    match number / 1000 {
        0 => number.to_string(),
        thousands => format!("{},{:03}", format_thousands(thousands), number % 1000),
    }
}
