//! All that the CLI prints passes through here, so that users' text cannot act on the terminal.

use std::cell::Cell;
use std::io::{self, ErrorKind, Write};

use anyhow::{Context, Result};
use serde::Serialize;
use serde_json::json;

use crate::client::Failure;
use crate::domain::text::escape_control;
use crate::wire::error::Code;

/// Whatever was reading stdout has closed it, as `head` does.
#[derive(Debug, thiserror::Error)]
#[error("stdout is closed")]
pub struct ReaderLeft;

pub struct Output {
    json: bool,
    shown: Cell<bool>,
}

impl Output {
    pub fn new(json: bool) -> Self {
        Self { json, shown: Cell::new(false) }
    }

    pub fn is_json(&self) -> bool {
        self.json
    }

    /// A command's result: `value` with `--json`, and `lines` without.
    pub fn show(
        &self,
        value: &impl Serialize,
        lines: impl IntoIterator<Item = impl AsRef<str>>,
    ) -> Result<()> {
        self.shown.set(true);
        let printed = if self.json { print([serde_json::to_string(value)?]) } else { print(lines) };
        match printed {
            // A reader such as `head` has all that it wanted.
            Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
            printed => printed.context("cannot write to stdout"),
        }
    }

    /// A part of a result of any length, as JSON Lines. `Ok` means that all of it was written.
    pub fn json_lines(&self, values: &[impl Serialize]) -> Result<()> {
        self.shown.set(true);
        let lines: Vec<String> =
            values.iter().map(serde_json::to_string).collect::<Result<_, _>>()?;
        match print(lines) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => Err(ReaderLeft.into()),
            printed => printed.context("cannot write to stdout"),
        }
    }

    /// A line of a result that is still being worked out. With `--json` it waits for the whole.
    pub fn progress(&self, line: &str) {
        if !self.json {
            print([line]).ok();
        }
    }

    pub fn note(&self, message: &str) {
        writeln!(io::stderr(), "{}", escape_control(message)).ok();
    }

    pub fn fail(&self, error: &anyhow::Error) {
        let message = format!("{error:#}");
        self.note(&format!("error: {message}"));
        self.show_failure(&message, error.downcast_ref().and_then(Failure::code));
    }

    /// With `--json`, the one value of a command that ended without a result.
    pub fn show_failure(&self, message: &str, code: Option<Code>) {
        if self.json && !self.shown.get() {
            self.show(&json!({ "error": message, "code": code }), [""; 0]).ok();
        }
    }
}

fn print(lines: impl IntoIterator<Item = impl AsRef<str>>) -> io::Result<()> {
    let mut stdout = io::BufWriter::new(io::stdout().lock());
    lines.into_iter().try_for_each(|line| writeln!(stdout, "{}", escape_control(line.as_ref())))?;
    stdout.flush()
}

/// Lines with their cells in aligned columns.
pub fn columns<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> Vec<String> {
    aligned(rows.into_iter().map(Vec::from), N)
}

/// The first `texts` columns are aligned to the left. The rest hold numbers, and go to the right.
pub fn aligned(rows: impl IntoIterator<Item = Vec<String>>, texts: usize) -> Vec<String> {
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
            if column < texts { format!("{cell:width$}  ") } else { format!("{cell:>width$}  ") }
        });
        cells.collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect()
}

/// [`columns`] under a header.
pub fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Vec<String> {
    columns(std::iter::once(header.map(str::to_owned)).chain(rows))
}
