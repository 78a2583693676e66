//! `keyward price`: sets, lists and removes a group's prices.

use anyhow::{Result, ensure};

use crate::cli::connect;
use crate::cli::group_edit::{EditedGroup, edit_group};
use crate::cli::group_selector::GroupOption;
use crate::cli::money::{parse_amount, warn_of_unpriced_models};
use crate::cli::output::{Output, table};
use crate::client::{Client, Feature};
use crate::domain::money::{Amount, EffectivePrice, Price, UnitPrices};
use crate::wire::group::GroupView;
use crate::wire::group_request::GroupChange;

/// Set, list and remove a group's prices, which its descendants inherit
#[derive(clap::Subcommand)]
pub enum Command {
    /// Replace the price of these models. Other models keep theirs
    #[command(after_help = "Examples:
  keyward price set lab/model --customer all --input 0.5 --output 1.5 --cached-input 0.05
  keyward price set search-api --customer acct_7 --per-request 0.002")]
    Set {
        #[arg(value_name = "SLUG", required = true)]
        slugs: Vec<String>,
        #[command(flatten)]
        group: GroupOption,
        #[command(flatten)]
        prices: PriceArgs,
    },
    /// List the prices in force for a group, and where each comes from
    List {
        #[command(flatten)]
        group: GroupOption,
    },
    /// Remove the group's own price of these models. Its plan's or an ancestor's then applies
    Remove {
        #[arg(value_name = "SLUG", required = true)]
        slugs: Vec<String>,
        #[command(flatten)]
        group: GroupOption,
    },
}

#[derive(clap::Args)]
#[group(required = true, multiple = true)]
pub struct PriceArgs {
    /// Per million input tokens
    #[arg(long, value_name = "AMOUNT", value_parser = parse_amount, requires = "output")]
    input: Option<Amount>,
    /// Per million output tokens
    #[arg(long, value_name = "AMOUNT", value_parser = parse_amount, requires = "input")]
    output: Option<Amount>,
    /// Per million input tokens that are read from the cache [default: the input price]
    #[arg(long, value_name = "AMOUNT", value_parser = parse_amount, requires = "input")]
    cached_input: Option<Amount>,
    /// Per million input tokens that are written to the cache [default: the input price]
    #[arg(long, value_name = "AMOUNT", value_parser = parse_amount, requires = "input")]
    cache_write: Option<Amount>,
    /// Per served call
    #[arg(long, value_name = "AMOUNT", value_parser = parse_amount)]
    per_request: Option<Amount>,
}

pub async fn run(command: Command, out: &Output) -> Result<()> {
    let client = connect::client()?;
    let group = match command {
        Command::List { group } => {
            return print(&client.get_group(&group.resolve(&client).await?).await?, out);
        }
        Command::Set { slugs, group, prices } => {
            client.require_features([(Feature::PricesAndBudgets, "prices")]).await?;
            let unit_prices = UnitPrices {
                input_per_million: prices.input,
                output_per_million: prices.output,
                cached_input_per_million: prices.cached_input,
                cache_write_per_million: prices.cache_write,
                per_request: prices.per_request,
            };
            let EditedGroup { before, after } = edit_prices(&client, group, |prices| {
                for slug in slugs.iter().cloned() {
                    match prices.iter_mut().find(|price| price.slug == slug) {
                        Some(price) => price.unit_prices = unit_prices,
                        None => prices.push(Price { slug, unit_prices }),
                    }
                }
                Ok(())
            })
            .await?;
            for slug in slugs {
                let old = before.prices.iter().find(|price| price.slug == slug);
                if let Some(flags) = old.and_then(|old| removed_flags(old.unit_prices, unit_prices))
                {
                    out.eprint(&format!("note: removed {flags} from the price of {slug}"));
                }
                if !after.allows(&slug) {
                    out.eprint(&format!(
                        "note: the group lacks {slug}, so only its descendants and followers can use that price"
                    ));
                }
            }
            after
        }
        Command::Remove { slugs, group } => {
            edit_prices(&client, group, |prices| {
                for slug in &slugs {
                    ensure!(
                        prices.iter().any(|price| price.slug == *slug),
                        "the group has no price of its own for {slug}, so nothing was removed"
                    );
                }
                prices.retain(|price| !slugs.contains(&price.slug));
                Ok(())
            })
            .await?
            .after
        }
    };
    print(&group, out)?;
    warn_of_unpriced_models(&client, &group, None, out).await;
    Ok(())
}

async fn edit_prices(
    client: &Client,
    group: GroupOption,
    edit: impl Fn(&mut Vec<Price>) -> Result<()>,
) -> Result<EditedGroup> {
    let make_change = async |before: &GroupView| -> Result<GroupChange> {
        let mut prices = before.prices.clone();
        edit(&mut prices)?;
        Ok(GroupChange { prices: Some(prices), ..GroupChange::default() })
    };
    edit_group(client, &group.resolve(client).await?, make_change).await
}

/// The parts of `old` that `new` lacks, as the flags that would set them.
fn removed_flags(old: UnitPrices, new: UnitPrices) -> Option<String> {
    let parts = [
        ("--input", old.input_per_million, new.input_per_million),
        ("--output", old.output_per_million, new.output_per_million),
        ("--cached-input", old.cached_input_per_million, new.cached_input_per_million),
        ("--cache-write", old.cache_write_per_million, new.cache_write_per_million),
        ("--per-request", old.per_request, new.per_request),
    ];
    let lost = parts.into_iter().filter(|(_, _, new)| new.is_none());
    let flags = Vec::from_iter(lost.filter_map(|(flag, old, _)| Some(format!("{flag} {}", old?))));
    (!flags.is_empty()).then(|| flags.join(" "))
}

fn print(group: &GroupView, out: &Output) -> Result<()> {
    let row = |EffectivePrice { price, source_group }: &EffectivePrice| {
        let cell =
            |amount: Option<Amount>| amount.map(|amount| amount.to_string()).unwrap_or_default();
        let is_own = *source_group == group.id;
        [
            price.slug.clone(),
            cell(price.unit_prices.input_per_million),
            cell(price.unit_prices.output_per_million),
            cell(price.unit_prices.cached_input_per_million),
            cell(price.unit_prices.cache_write_per_million),
            cell(price.unit_prices.per_request),
            if is_own { "this group".to_owned() } else { source_group.to_string() },
        ]
    };
    let header =
        ["MODEL", "INPUT/M", "OUTPUT/M", "CACHED/M", "CACHE WRITE/M", "PER REQUEST", "FROM"];
    out.print(&group.effective_prices, table(header, group.effective_prices.iter().map(row)))
}
