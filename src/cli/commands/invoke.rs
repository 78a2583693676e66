//! `keyward invoke`: runs one Lambda event locally.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::cli::encoding::decode;
use crate::cli::input::{self, MIB};
use crate::cli::output::Output;
use crate::domain::id::Id;
use crate::lambda::{self, Authorizer, Function, MalformedEvent};
use crate::local::embedded_dynamo::EmbeddedDynamo;
use crate::local::sample;

/// Lambda's maximum payload size.
const MAX_EVENT_BYTES: u64 = 6 * MIB;

/// Run one API Gateway event through the Lambda handler, on a temporary table with the sample
/// workspace
///
/// An event with routeArn or methodArn goes to the authorizer, which checks KEYWARD_AUTHORIZER_MODEL
/// or else lab/model. Exits with 0 whenever the handler returns a response,
/// even a rejection, and with 1 for an invocation error, such as a REST authorizer's Unauthorized.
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
    let sample = sample::install(&dynamo).await?;
    let response = match Function::from_env(dynamo.app()).handle(&event.text, Duration::MAX).await {
        Err(MalformedEvent::ForAuthorizer) => {
            sample::add_key(&dynamo, &sample.group_id).await?;
            let model = lambda::authorizer_model().or(Some(sample::MODEL.to_owned()));
            let workspace = Id::parse(sample::WORKSPACE)?;
            let authorizer = Authorizer { app: dynamo.app(), workspace, model };
            authorizer.handle(&event.text, Duration::MAX).await?
        }
        response => serde_json::to_value(response?)?,
    };
    out.print(&response, serde_json::to_string_pretty(&response)?.lines())
}
