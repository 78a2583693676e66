//! Usage errors: invalid arguments or missing settings, which exit with code 2.

use clap::error::{ContextKind, ContextValue, ErrorKind};

use super::input::could_be_key;
use super::output::Output;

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
    use ContextKind::{InvalidArg, InvalidSubcommand, InvalidValue, Suggested, SuggestedArg};
    // `InvalidArg` is the user's text only if it is unknown, and a near miss of a flag is no key.
    let is_unknown =
        error.kind() == ErrorKind::UnknownArgument && error.get(SuggestedArg).is_none();
    for kind in
        [InvalidSubcommand, InvalidValue].into_iter().chain(is_unknown.then_some(InvalidArg))
    {
        if matches!(error.get(kind), Some(ContextValue::String(text)) if could_be_key(text)) {
            let redacted = "(redacted: pass secrets in a file, on stdin or in the environment)";
            error.insert(kind, ContextValue::String(redacted.to_owned()));
            error.remove(Suggested);
        }
    }
    error
}
