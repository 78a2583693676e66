//! `keyward invoke`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::cli::encoding::decode;
use crate::cli::input::{self, MIB};
use crate::cli::output::Output;
use crate::lambda::Function;
use crate::local::embedded_dynamo::EmbeddedDynamo;
use crate::local::sample;

/// The most that Lambda delivers.
const MAX_EVENT_BYTES: u64 = 6 * MIB;

/// Run one API Gateway event through the function, on a throwaway table with the sample workspace
///
/// Exits with 0 whenever the function replies, whatever the reply's status.
#[derive(clap::Args)]
pub struct Args {
    /// The event, or - for stdin
    #[arg(value_name = "EVENT.json")]
    event: PathBuf,
}

pub async fn run(args: &Args, out: &Output) -> Result<()> {
    let event =
        decode(input::read(&args.event, MAX_EVENT_BYTES)?).context("cannot read the event")?;
    let dynamo = EmbeddedDynamo::start(None).await?;
    sample::install(&dynamo).await?;
    let response = Function::from_env(dynamo.into_app()).handle(&event.text, Duration::MAX).await?;
    out.print(&response, serde_json::to_string_pretty(&response)?.lines())
}
