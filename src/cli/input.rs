//! Reads files, stdin and environment variables. Secrets come only from these, never from
//! arguments.

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use secrecy::SecretString;

use super::encoding::decode;
use super::usage_error::UsageError;
use crate::domain::prefix::PREFIX_LENGTH;
use crate::domain::text::escape_control;

pub const MIB: u64 = 1024 * 1024;

/// Reads an environment variable. If it is unset or blank, the usage error includes `description`.
pub fn required_env(name: &str, description: &str) -> Result<String> {
    let value = std::env::var(name).ok().filter(|value| !value.trim().is_empty());
    value.ok_or_else(|| UsageError(format!("set {name} to {description}")).into())
}

/// Reads a file of at most `max_bytes`, or stdin if the path is `-`.
pub fn read(path: &Path, max_bytes: u64) -> Result<Vec<u8>> {
    let too_large = || format!("the file is larger than the limit of {} MiB", max_bytes / MIB);
    let read = || {
        let mut bytes = Vec::new();
        if path == "-" {
            io::stdin().take(max_bytes + 1).read_to_end(&mut bytes)?;
        } else {
            let file = File::open(path)?;
            let size = file.metadata()?.len();
            ensure!(size <= max_bytes, too_large());
            bytes.reserve_exact(usize::try_from(size)?);
            file.take(max_bytes + 1).read_to_end(&mut bytes)?;
        }
        ensure!(bytes.len() as u64 <= max_bytes, too_large());
        Ok(bytes)
    };
    read().with_context(|| format!("cannot read {}", display_path(path)))
}

/// An adopted key can be as short as a prefix.
pub fn could_be_key(text: &str) -> bool {
    text.len() >= PREFIX_LENGTH
}

/// Formats a path for a message, redacting it if it could be a secret pasted by mistake.
pub fn display_path(path: &Path) -> String {
    let text = path.to_string_lossy();
    let has_extension = path.extension().is_some_and(|extension| extension.len() <= 5);
    match text.as_ref() {
        "-" => "stdin".to_owned(),
        text if !could_be_key(text) || has_extension || path.exists() => text.to_owned(),
        _ => "the file (name redacted because it could be a secret)".to_owned(),
    }
}

/// Reads one key from stdin. On a terminal, prompts for it without echo.
pub fn key_from_stdin() -> Result<SecretString> {
    let bytes = if io::stdin().is_terminal() {
        let terminal = console::Term::stderr();
        ensure!(
            terminal.is_term(),
            "cannot prompt because stderr is not a terminal: pipe the key to stdin"
        );
        terminal.write_str("Key (input hidden): ")?;
        terminal.read_secure_line()?.into_bytes()
    } else {
        read(Path::new("-"), MIB)?
    };
    parse_key(bytes, "stdin")
}

/// Parses exactly one key, dropping the trailing newline. `source` names the input in errors.
pub fn parse_key(bytes: Vec<u8>, source: &str) -> Result<SecretString> {
    let decoded = decode(bytes).with_context(|| format!("cannot read {source}"))?;
    ensure!(!decoded.is_guess, "{source} is not UTF-8, so the key cannot be read exactly");
    let key = decoded.text.trim_end_matches(['\r', '\n']);
    ensure!(!key.is_empty(), "{source} is empty: expected a key");
    ensure!(!key.contains(['\r', '\n']), "{source} has several lines: expected one key");
    Ok(key.into())
}

/// Asks a yes-or-no question on a terminal. Anywhere else the answer is yes, so scripts never wait.
pub fn confirm(question: &str) -> Result<bool> {
    if !io::stdin().is_terminal() {
        return Ok(true);
    }
    eprint!("{} [y/N] ", escape_control(question));
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    Ok(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"))
}
