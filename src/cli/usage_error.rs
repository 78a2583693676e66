//! Wrong usage, which exits with 2.

use clap::error::{ContextKind, ContextValue};

use super::output::Output;
use crate::domain::key::MIN_LENGTH;

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct UsageError(pub String);

/// Prints what clap has to say, which may be the help, and ends the process.
pub fn exit(error: clap::Error) -> ! {
    let error = redact_secrets(error);
    if error.use_stderr() {
        let out = Output::new(std::env::args_os().any(|argument| argument == "--json"));
        out.print_json_error(error.kind().as_str().unwrap_or("wrong usage"), None);
    }
    error.exit()
}

/// clap quotes an argument that it cannot place, and people do paste keys there.
fn redact_secrets(mut error: clap::Error) -> clap::Error {
    use ContextKind::{InvalidArg, InvalidSubcommand, InvalidValue, Suggested};
    for kind in [InvalidArg, InvalidSubcommand, InvalidValue] {
        if matches!(error.get(kind), Some(ContextValue::String(text)) if text.len() >= MIN_LENGTH) {
            let redacted = "(not shown: secrets go in files, stdin or the environment)";
            error.insert(kind, ContextValue::String(redacted.to_owned()));
            error.remove(Suggested);
        }
    }
    error
}
