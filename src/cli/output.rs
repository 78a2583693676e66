//! Terminal output. Everything that the CLI prints goes through this module, which escapes control
//! characters so that user-supplied text cannot inject terminal escape sequences.

use std::cell::Cell;
use std::io::{self, BufWriter, ErrorKind, Seek, Write};
use std::pin::pin;

use anyhow::{Context, Result};
use futures_util::{Stream, TryStreamExt};
use serde::Serialize;
use serde_json::json;

use crate::client::ClientError;
use crate::domain::text::escape_control;
use crate::wire::error::Code;

/// A longer JSON array is buffered in a temporary file.
const MAX_ARRAY_BYTES_IN_MEMORY: usize = 16 * 1024 * 1024;

/// The reader of stdout closed the pipe, as `head` does.
#[derive(Debug, thiserror::Error)]
#[error("stdout is closed")]
pub struct StdoutClosed;

/// A failure that is already in the proxy's JSON log on stderr, where plain text would not parse.
#[derive(Debug, thiserror::Error)]
#[error("the cause is in the log")]
pub struct AlreadyLogged;

/// Prints a command's result on stdout, as text or JSON, and its diagnostics on stderr.
pub struct Output {
    json: bool,
    /// Whether a result was printed. With `--json`, an error must not add a second value.
    has_result: Cell<bool>,
}

impl Output {
    pub fn new(json: bool) -> Self {
        Self { json, has_result: Cell::new(false) }
    }

    pub fn is_json(&self) -> bool {
        self.json
    }

    /// Prints a command's result: `value` with `--json`, and `lines` otherwise.
    pub fn print(
        &self,
        value: &impl Serialize,
        lines: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<()> {
        self.has_result.set(true);
        ignore_closed_pipe(if self.json {
            write_lines([serde_json::to_string(value)?])
        } else {
            write_lines(lines)
        })
    }

    /// Prints the pages as one JSON array, in bounded memory. Nothing is printed until the last page
    /// has arrived, so a failure cannot leave half an array.
    pub async fn print_json_array(
        &self,
        pages: impl Stream<Item = Result<Vec<impl Serialize>, ClientError>>,
    ) -> Result<()> {
        const CANNOT_BUFFER: &str = "cannot buffer the output in a temporary file: check TMPDIR";
        let mut buffer = tempfile::spooled_tempfile(MAX_ARRAY_BYTES_IN_MEMORY);
        let (mut pages, mut separator) = (pin!(pages), "");
        buffer.write_all(b"[")?;
        while let Some(page) = pages.try_next().await? {
            for value in page {
                let json = escape_control(&serde_json::to_string(&value)?);
                write!(buffer, "{separator}{json}").context(CANNOT_BUFFER)?;
                separator = ",";
            }
        }
        buffer.write_all(b"]\n").and_then(|()| buffer.rewind()).context(CANNOT_BUFFER)?;
        self.has_result.set(true);
        ignore_closed_pipe(io::copy(&mut buffer, &mut io::stdout().lock()).map(drop))
    }

    /// Prints part of a streamed result as JSON Lines. Returns `Ok` only if all of it was written.
    pub fn print_json_lines(&self, values: &[impl Serialize]) -> Result<()> {
        self.has_result.set(true);
        let lines: Vec<String> =
            values.iter().map(serde_json::to_string).collect::<Result<_, _>>()?;
        match write_lines(lines) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => Err(StdoutClosed.into()),
            result => result.context("cannot write to stdout"),
        }
    }

    /// Prints a progress line on stdout. Does nothing with `--json`, which prints only the final
    /// result.
    pub fn progress(&self, line: &str) {
        if !self.json {
            write_lines([line]).ok();
        }
    }

    /// Prints a line on stderr.
    pub fn eprint(&self, message: &str) {
        writeln!(io::stderr(), "{}", escape_control(message)).ok();
    }

    pub fn print_error(&self, error: &anyhow::Error) {
        let message = format!("{error:#}");
        self.eprint(&format!("error: {message}"));
        self.print_json_error(&message, error.downcast_ref().and_then(ClientError::code));
    }

    /// With `--json`, prints the error as the command's JSON value, unless a result was printed.
    pub fn print_json_error(&self, message: &str, code: Option<Code>) {
        if self.json && !self.has_result.get() {
            self.print(&json!({ "error": message, "code": code }), [""; 0]).ok();
        }
    }
}

/// A reader such as `head` closing the pipe early is not an error.
fn ignore_closed_pipe(written: io::Result<()>) -> Result<()> {
    match written {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to stdout"),
    }
}

fn write_lines(lines: impl IntoIterator<Item = impl AsRef<str>>) -> io::Result<()> {
    let mut stdout = BufWriter::new(io::stdout().lock());
    lines.into_iter().try_for_each(|line| writeln!(stdout, "{}", escape_control(line.as_ref())))?;
    stdout.flush()
}

/// Formats rows as left-aligned columns.
pub fn columns<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> Vec<String> {
    align_columns(rows.into_iter().map(Vec::from), N)
}

/// Formats rows as columns. The first `text_columns` are left-aligned, and the rest are numeric and
/// right-aligned.
pub fn align_columns(
    rows: impl IntoIterator<Item = Vec<String>>,
    text_columns: usize,
) -> Vec<String> {
    let rows: Vec<Vec<String>> =
        rows.into_iter().map(|row| row.iter().map(|cell| escape_control(cell)).collect()).collect();
    let mut widths = vec![0; rows.first().map_or(0, Vec::len)];
    for row in &rows {
        for (width, cell) in widths.iter_mut().zip(row) {
            *width = cell.chars().count().max(*width);
        }
    }
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(&widths).enumerate().map(|(column, (cell, &width))| {
            if column < text_columns {
                format!("{cell:width$}  ")
            } else {
                format!("{cell:>width$}  ")
            }
        });
        cells.collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect()
}

/// Formats rows as [`columns`] under a header row.
pub fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Vec<String> {
    columns(std::iter::once(header.map(str::to_owned)).chain(rows))
}
