//! The arguments of `keyward import`, and their conversion to the importer's options.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};

use crate::cli::group_selector::ExternalId;
use crate::cli::input::{self, MIB};
use crate::cli::output::Output;
use crate::cli::usage_error::UsageError;
use crate::domain::id::GroupId;
use crate::import::apply::Destination;
use crate::import::mapping::Mapping;
use crate::import::mapping::filter::{FilterFlags, JqFilter};
use crate::import::mapping::systems::{SYSTEMS, SourceSystem};
use crate::import::plan::ImportOptions;

const AFTER_HELP: &str = "\
Formats, recognised by content: a table with a header (CSV, TSV, psql, mysql, Markdown), JSON,
JSON Lines, YAML, or one key per line. A row has key (or api_key, value), or digest and scheme,
and optionally name, group_id, external_entity_id, expires_at, enabled, paused,
allowed_models, rate_limits, usage_limits, budgets, group_name, group_models and group_budgets.

Limits: 128 MiB and 1,000,000 rows per file, 64 KiB per row, 64 levels of nesting.

Examples:
  keyward import keys.csv --dry-run
  keyward import keys.csv --group GROUP_ID --expect-key known.txt
  keyward import tokens.csv --from litellm --group GROUP_ID --create-groups
  keyward import keys.json --map 'rows | {key: .secret, enabled: (.status == 1)}' --group GROUP_ID";

/// Import keys in bulk from an export. Safe to interrupt and run again
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// The export file, or - for stdin
    #[arg(required_unless_present = "print_filter")]
    pub(super) file: Option<PathBuf>,
    /// The group for rows that do not specify one
    #[arg(long, value_name = "ID", group = "default_group")]
    group: Option<String>,
    /// Select that group by external id instead of --group
    #[arg(long, value_name = "EXTERNAL_ID", value_parser = ExternalId::parse, group = "default_group")]
    customer: Option<ExternalId>,
    /// Read an unmodified export of this system. Implies --adopt
    #[arg(long, value_name = "SYSTEM", value_parser = system(), conflicts_with = "map")]
    pub(super) from: Option<&'static SourceSystem>,
    /// A jq filter that maps each table row, or each top-level JSON or YAML value, to import rows
    #[arg(long, value_name = "FILTER")]
    map: Option<String>,
    /// Adopt by digest any key that is too short or long to register, or whose prefix is taken
    #[arg(long)]
    adopt: bool,
    /// A file containing one working key. Nothing is sent unless an active row matches it
    #[arg(long, value_name = "FILE")]
    expect_key: Option<PathBuf>,
    /// Create a child of --group, with the same models, for each unknown external_entity_id
    #[arg(long, requires = "default_group")]
    create_groups: bool,
    /// Make created groups inherit their parent's models, including later changes
    #[arg(long, requires = "create_groups")]
    inherit_models: bool,
    /// Import each key's models and limits, and with --create-groups its owner's models. With
    /// --sync, also set them on existing keys and groups that have none
    #[arg(long)]
    with_limits: bool,
    /// Import each key's budgets and spend, and with --create-groups its owner's. With --sync, also
    /// add later spend
    #[arg(long)]
    with_budgets: bool,
    /// Pause keys that the export marks as disabled or expired, shorten expiries to match, and list
    /// keys missing from the export
    #[arg(long)]
    sync: bool,
    /// List active keys missing from the export, as --sync does, without changing existing keys
    #[arg(long)]
    list_missing: bool,
    /// Show how the file is parsed, and send nothing. Needs no server, credential or private key
    #[arg(long)]
    pub(super) dry_run: bool,
    /// Maximum number of concurrent requests
    #[arg(long, value_name = "N", default_value_t = 16)]
    #[arg(value_parser = clap::value_parser!(u8).range(1..))]
    pub(super) concurrency: u8,
    /// Print a system's jq filter, to customise and pass to --map
    #[arg(long, value_name = "SYSTEM", value_parser = system(), conflicts_with = "file")]
    pub(super) print_filter: Option<&'static SourceSystem>,
}

fn system() -> impl TypedValueParser<Value = &'static SourceSystem> {
    let names = PossibleValuesParser::new(SYSTEMS.iter().map(|system| system.name));
    names.try_map(|name| SourceSystem::named(&name).ok_or("no such system"))
}

impl Args {
    pub(super) fn mapping(&self) -> Result<Mapping> {
        let Self { create_groups, with_limits, with_budgets, .. } = *self;
        let flags = FilterFlags { create_groups, with_limits, with_budgets };
        match (self.from, &self.map) {
            (Some(system), _) => Mapping::from_system(system, flags),
            (_, Some(filter)) => {
                let filter = JqFilter::compile(filter, flags)
                    .map_err(|error| UsageError(format!("--map: {error}")));
                Ok(Mapping::Custom(filter?))
            }
            _ => Ok(Mapping::Headings),
        }
    }

    /// Resolves `--group` or `--customer`. A dry run has no `server` and often precedes the group's
    /// creation, so it falls back to a placeholder id.
    pub(super) async fn group(
        &self,
        server: Option<&Destination>,
        out: &Output,
    ) -> Result<Option<GroupId>> {
        match (&self.customer, server) {
            (Some(customer), Some(server)) => {
                return customer.resolve(&server.client).await.map(Some);
            }
            (Some(_), None) => {
                out.eprint(
                    "note: a dry run does not look up --customer, and shows a placeholder id instead",
                );
                return Ok(Some(GroupId::random_root()));
            }
            (None, _) => {}
        }
        Ok(match self.group.as_deref().map(GroupId::parse) {
            Some(Err(error)) if self.dry_run => {
                out.eprint(&format!("note: the import will reject this --group, which is {error}"));
                Some(GroupId::random_root())
            }
            group => group.transpose().map_err(|error| {
                UsageError(format!("--group is {error}. For an external id, use --customer"))
            })?,
        })
    }

    pub(super) fn options(&self, file: &Path, group: Option<GroupId>) -> Result<ImportOptions> {
        let expected = self.expect_key.as_ref().map(|path| {
            ensure!(
                path != "-" || file != "-",
                UsageError("the file and --expect-key cannot both be stdin".to_owned())
            );
            // Never show the path: users pass the key itself by mistake, and a short key would not
            // be recognised and redacted.
            ensure!(
                path == "-" || path.exists(),
                "--expect-key must be the path of a file that contains the key"
            );
            input::parse_key(input::read(path, MIB)?, "--expect-key's file")
        });
        Ok(ImportOptions {
            group_by_owner: self.from.is_none() || self.create_groups || group.is_none(),
            group,
            adopt: self.adopt || self.from.is_some(),
            create_groups: self.create_groups,
            inherit_models: self.inherit_models,
            with_limits: self.with_limits,
            with_budgets: self.with_budgets,
            sync: self.sync,
            list_missing: self.sync || self.list_missing,
            expected: expected.transpose()?,
        })
    }
}
