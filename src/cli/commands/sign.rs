//! `keyward sign`: computes the signature of a request body.

use std::path::PathBuf;

use anyhow::Result;
use serde_json::json;

use crate::cli::input::{self, MIB};
use crate::cli::output::Output;
use crate::cli::pem;

/// Print the X-Baseten-Signature of a file's exact bytes, signed with KEYWARD_PRIVATE_KEY
#[derive(clap::Args)]
pub struct Args {
    /// The file with the request body, or - for stdin
    file: PathBuf,
}

pub fn run(args: &Args, out: &Output) -> Result<()> {
    let signature = pem::private_key_from_env()?.sign(&input::read(&args.file, MIB)?);
    out.print(&json!({ "signature": signature }), [&signature])
}
