//! Usage errors: invalid arguments or missing settings, which exit with code 2.

use clap::error::{ContextKind, ContextValue};

use super::output::Output;
use crate::domain::key::MIN_LENGTH;

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct UsageError(pub String);

/// Prints clap's error, help or version text and exits.
pub fn exit(error: clap::Error) -> ! {
    let error = redact_secrets(error);
    if error.use_stderr() {
        let out = Output::new(std::env::args_os().any(|argument| argument == "--json"));
        out.print_json_error(error.kind().as_str().unwrap_or("invalid usage"), None);
    }
    error.exit()
}

/// clap echoes an invalid argument, so redact any that is long enough to be a pasted key.
fn redact_secrets(mut error: clap::Error) -> clap::Error {
    use ContextKind::{InvalidArg, InvalidSubcommand, InvalidValue, Suggested};
    for kind in [InvalidArg, InvalidSubcommand, InvalidValue] {
        if matches!(error.get(kind), Some(ContextValue::String(text)) if text.len() >= MIN_LENGTH) {
            let redacted = "(redacted: pass secrets in a file, on stdin or in the environment)";
            error.insert(kind, ContextValue::String(redacted.to_owned()));
            error.remove(Suggested);
        }
    }
    error
}
