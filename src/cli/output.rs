//! All that the CLI prints passes through here, so that users' text cannot act on the terminal.

use std::cell::Cell;
use std::io::{self, ErrorKind, Write};

use anyhow::{Context, Result};
use serde::Serialize;
use serde_json::json;

use crate::client::Failure;
use crate::domain::text::inert;
use crate::wire::error::Code;

pub struct Output {
    json: bool,
    shown: Cell<bool>,
}

impl Output {
    pub fn new(json: bool) -> Self {
        Self { json, shown: Cell::new(false) }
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

    /// A line of a result that is still being worked out. With `--json` it waits for the whole.
    pub fn progress(&self, line: &str) {
        if !self.json {
            print([line]).ok();
        }
    }

    pub fn note(&self, message: &str) {
        writeln!(io::stderr(), "{}", inert(message)).ok();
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
    lines.into_iter().try_for_each(|line| writeln!(stdout, "{}", inert(line.as_ref())))?;
    stdout.flush()
}

/// Lines with their cells in aligned columns.
pub fn columns<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> Vec<String> {
    let rows: Vec<[String; N]> = rows.into_iter().map(|row| row.map(|cell| inert(&cell))).collect();
    let widths = rows.iter().fold([0; N], |mut widths, row| {
        widths
            .iter_mut()
            .zip(row)
            .for_each(|(width, cell)| *width = cell.chars().count().max(*width));
        widths
    });
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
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
