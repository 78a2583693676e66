//! `keyward invoke`: runs one Lambda event locally.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::cli::encoding::decode;
use crate::cli::input::{self, MIB};
use crate::cli::output::Output;
use crate::lambda::Function;
use crate::local::embedded_dynamo::EmbeddedDynamo;
use crate::local::sample;

/// Lambda's maximum payload size.
const MAX_EVENT_BYTES: u64 = 6 * MIB;

/// Run one API Gateway event through the Lambda handler, on a temporary table with the sample
/// workspace
///
/// Exits with 0 whenever the handler returns a response, whatever its HTTP status.
#[derive(clap::Args)]
pub struct Args {
    /// The event file, or - for stdin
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
