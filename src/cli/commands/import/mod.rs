//! `keyward import`: parses the file, plans the import and applies it.

mod args;
mod render;
mod warnings;

use anyhow::{Context, Result, bail, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::json;

pub use self::args::Args;
use crate::cli::encoding::decode;
use crate::cli::input::{self, MIB};
use crate::cli::output::Output;
use crate::cli::usage_error::UsageError;
use crate::cli::{connect, pem};
use crate::client::ClientError;
use crate::import::apply::{Destination, apply, check_server};
use crate::import::plan::ImportPlan;
use crate::import::rows::parse_file;
use crate::import::rows::summary::EarlyExit;

const MAX_FILE_BYTES: u64 = 128 * MIB;

pub async fn run(args: Args, out: &Output) -> Result<()> {
    let Some(file) = &args.file else {
        let filter = args.print_filter.map_or("", |system| system.filter);
        return out.print(&json!({ "filter": filter }), filter.lines());
    };
    let server = if args.dry_run {
        None
    } else {
        let (client, signer) = (connect::client()?, pem::private_key_from_env()?);
        Some(Destination { client, signer, concurrency: args.concurrency.into() })
    };
    let mapping = args.mapping()?;
    let options = args.options(file, args.group(server.as_ref(), out).await?)?;
    let cannot_import = || format!("cannot import {}", input::display_path(file));
    let rows = decode(input::read(file, MAX_FILE_BYTES)?)
        .and_then(|file| parse_file(&file.text, file.is_guess, &mapping));
    let mut plan = ImportPlan::new(rows.with_context(cannot_import)?, &options);

    let active_rows = plan.active_rows().count();
    let without_group = plan.active_rows().filter(|row| row.group_ref.is_none()).count();
    let mut stopped = Ok(());
    match server {
        None => {
            if without_group > 0 {
                plan.summary
                    .add_note(format!("rows that have no group and need --group: {without_group}"));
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
            check_server(&server, &plan, &options)
                .await
                .with_context(|| format!("{}, so nothing was sent", cannot_import()))?;
            let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} keys, {eta} left")?;
            let progress = ProgressBar::new((plan.rows.len() + plan.duplicates.len()) as u64)
                .with_style(style);
            stopped = apply(&server, &mut plan, &options, &|| progress.inc(1)).await;
        }
    }

    warnings::add_to(&mut plan, args.from, &options);
    let mut summary = plan.summary;
    summary.sort();
    let code = stopped.as_ref().err().and_then(ClientError::code);
    let stopped = stopped.context("stopped early; it is safe to run the import again");
    summary.stopped =
        stopped.as_ref().err().map(|error| EarlyExit { error: format!("{error:#}"), code });
    render::notes(&summary).for_each(|note| out.eprint(&note));
    out.print(&summary, render::lines(&summary))?;
    if let Some(rejection) = summary.rejection {
        bail!("{}, so nothing was sent: {rejection}", cannot_import());
    }
    stopped?;
    ensure!(summary.failed == 0, "{} of the file's rows failed", summary.failed);
    Ok(())
}
