//! `keyward import`: read the file, settle all that needs no server, and send the rest.

mod render;
mod warnings;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;

use crate::cli::encoding::decode;
use crate::cli::input::{self, MIB};
use crate::cli::output::Output;
use crate::cli::usage_error::UsageError;
use crate::cli::which_group::Customer;
use crate::cli::{connect, pem};
use crate::client::Failure;
use crate::domain::id::GroupId;
use crate::import::apply::{Destination, apply, check_server_features};
use crate::import::mapping::Mapping;
use crate::import::mapping::filter::JqFilter;
use crate::import::mapping::systems::{SYSTEMS, SourceSystem};
use crate::import::plan::{ImportOptions, ImportPlan};
use crate::import::rows::parse_file;
use crate::import::rows::summary::EarlyExit;

const MAX_FILE_BYTES: u64 = 128 * MIB;

const AFTER_HELP: &str = "\
Formats, recognised by content: a table with a header (CSV, TSV, psql, mysql, Markdown), JSON,
JSON Lines, YAML, or one key a line. A row has key (or api_key, value), or else digest and scheme,
and optionally name, group_id, external_entity_id, expires_at, enabled, paused,
allowed_models, rate_limits and usage_limits.

Limits: 128 MiB and 1,000,000 rows a file, 64 KiB a row, 64 levels of nesting.

Examples:
  keyward import keys.csv --dry-run
  keyward import keys.csv --group GROUP_ID --expect-key known.txt
  keyward import tokens.csv --from litellm --group GROUP_ID --create-groups
  keyward import keys.json --map 'rows | {key: .secret, enabled: (.status == 1)}' --group GROUP_ID";

/// Move in a whole export of keys. Safe to stop and run again
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// The file, or - for stdin
    #[arg(required_unless_present = "print_filter")]
    file: Option<PathBuf>,
    /// The group for rows that name none of their own
    #[arg(long, value_name = "ID", group = "home")]
    group: Option<String>,
    /// That group's external id, in place of --group
    #[arg(long, value_name = "EXTERNAL_ID", value_parser = Customer::parse, group = "home")]
    customer: Option<Customer>,
    /// Read this system's export as it comes. Implies --adopt
    #[arg(long, value_name = "SYSTEM", value_parser = system(), conflicts_with = "map")]
    from: Option<&'static SourceSystem>,
    /// A jq filter that makes rows of each row of a table, or of each top-level JSON or YAML value
    #[arg(long, value_name = "FILTER")]
    map: Option<String>,
    /// Take by digest the keys that are too short or long to register, or whose prefix is taken
    #[arg(long)]
    adopt: bool,
    /// A file with one key that works today. Nothing is sent unless a live row matches it
    #[arg(long, value_name = "FILE")]
    expect_key: Option<PathBuf>,
    /// Make each missing external_entity_id a child of --group, with its models
    #[arg(long, requires = "home")]
    create_groups: bool,
    /// Let the groups that are made follow their parent's models, now and later
    #[arg(long, requires = "create_groups")]
    inherit_models: bool,
    /// Give each key its own models and limits. With --sync, also keys that are here and have none
    #[arg(long)]
    with_limits: bool,
    /// Pause keys that the file has dead, bring expiries forward, and list the keys that it lacks
    #[arg(long)]
    sync: bool,
    /// List the live keys that the file lacks, as --sync does, but change no key that is here
    #[arg(long)]
    list_missing: bool,
    /// Only show how the file is read. Needs no server, credential or private key
    #[arg(long)]
    dry_run: bool,
    /// Requests in flight at once
    #[arg(long, value_name = "N", default_value_t = 16)]
    #[arg(value_parser = clap::value_parser!(u8).range(1..))]
    concurrency: u8,
    /// Print a system's filter, to edit and give to --map
    #[arg(long, value_name = "SYSTEM", value_parser = system(), conflicts_with = "file")]
    print_filter: Option<&'static SourceSystem>,
}

fn system() -> impl TypedValueParser<Value = &'static SourceSystem> {
    let names = PossibleValuesParser::new(SYSTEMS.iter().map(|system| system.name));
    names.try_map(|name| SourceSystem::named(&name).ok_or("no such system"))
}

pub async fn run(args: Args, out: &Output) -> Result<()> {
    let Some(file) = &args.file else {
        let filter = args.print_filter.map_or("", |system| system.filter);
        return out.show(&json!({ "filter": filter }), filter.lines());
    };
    let server = if args.dry_run {
        None
    } else {
        let (client, signer) = (connect::client()?, pem::private_key_from_env()?);
        Some(Destination { client, signer, concurrency: args.concurrency.into() })
    };
    let mapping = args.mapping()?;
    let options = args.options(file, args.group(server.as_ref(), out).await?)?;
    let cannot_import = || format!("cannot import {}", input::describe(file));
    let rows = decode(input::read(file, MAX_FILE_BYTES)?)
        .and_then(|file| parse_file(&file.text, file.is_guess, &mapping));
    let mut plan = ImportPlan::new(rows.with_context(cannot_import)?, &options);

    let active_rows = plan.active_rows().count();
    let without_group = plan.active_rows().filter(|row| row.group_ref.is_none()).count();
    let mut stopped = Ok(());
    match server {
        None => {
            if without_group > 0 {
                plan.summary.add_note(format!(
                    "the import needs --group, for rows without one: {without_group}"
                ));
            }
            plan.summarise_dry_run(&options);
        }
        Some(_) if plan.summary.rejection.is_some() => {
            plan.summary.unfinished = plan.rows.len() + plan.duplicates.len()
        }
        Some(server) => {
            let no_group =
                || UsageError("the file names no group: choose one with --group".to_owned());
            ensure!(without_group == 0 || without_group < active_rows, no_group());
            check_server_features(&server.client, &plan, &options)
                .await
                .with_context(|| format!("{}, and nothing is sent", cannot_import()))?;
            let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} keys, {eta} left")?;
            let progress = ProgressBar::new((plan.rows.len() + plan.duplicates.len()) as u64)
                .with_style(style);
            stopped = apply(&server, &mut plan, &options, &|| progress.inc(1)).await;
        }
    }

    warnings::add_to(&mut plan, args.from, &options);
    let mut summary = plan.summary;
    summary.sort();
    let code = stopped.as_ref().err().and_then(Failure::code);
    let stopped = stopped.context("stopped early, and safe to run again");
    summary.stopped =
        stopped.as_ref().err().map(|error| EarlyExit { error: format!("{error:#}"), code });
    render::notes(&summary).for_each(|note| out.note(&note));
    out.show(&summary, render::lines(&summary))?;
    if let Some(rejection) = summary.rejection {
        bail!("{}, and nothing is sent: {rejection}", cannot_import());
    }
    stopped?;
    ensure!(summary.failed == 0, "{} of the file's rows failed", summary.failed);
    Ok(())
}

impl Args {
    fn mapping(&self) -> Result<Mapping> {
        match (self.from, &self.map) {
            (Some(system), _) => Mapping::from_system(system),
            (_, Some(filter)) => {
                let filter = JqFilter::compile(filter)
                    .map_err(|error| UsageError(format!("--map: {error}")));
                Ok(Mapping::Custom(filter?))
            }
            _ => Ok(Mapping::Headings),
        }
    }

    /// A dry run has no `server`, and is often made before the group exists. Any placeholder will do
    /// for it.
    async fn group(&self, server: Option<&Destination>, out: &Output) -> Result<Option<GroupId>> {
        match (&self.customer, server) {
            (Some(customer), Some(server)) => {
                return customer.group(&server.client).await.map(Some);
            }
            (Some(_), None) => {
                out.note(
                    "note: a dry run does not look up --customer, and shows a made-up id for it",
                );
                return Ok(Some(GroupId::random_root()));
            }
            (None, _) => {}
        }
        Ok(match self.group.as_deref().map(GroupId::parse) {
            Some(Err(error)) if self.dry_run => {
                out.note(&format!("note: the import will refuse this --group, which is {error}"));
                Some(GroupId::random_root())
            }
            group => group.transpose().map_err(|error| {
                UsageError(format!("--group is {error}. An external id goes in --customer"))
            })?,
        })
    }

    fn options(&self, file: &Path, group: Option<GroupId>) -> Result<ImportOptions> {
        let expected = self.expect_key.as_ref().map(|path| {
            ensure!(
                path != "-" || file != "-",
                UsageError("the file and --expect-key cannot both be stdin".to_owned())
            );
            // The name is never shown: people put the key itself there, and it may be a short one.
            ensure!(
                path == "-" || path.exists(),
                "--expect-key should name a file that holds the key"
            );
            input::one_key(input::read(path, MIB)?, "--expect-key's file")
        });
        Ok(ImportOptions {
            group_by_owner: self.from.is_none() || self.create_groups || group.is_none(),
            group,
            adopt: self.adopt || self.from.is_some(),
            create_groups: self.create_groups,
            inherit_models: self.inherit_models,
            with_limits: self.with_limits,
            sync: self.sync,
            list_missing: self.sync || self.list_missing,
            expected: expected.transpose()?,
        })
    }
}
