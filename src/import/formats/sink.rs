//! The interface through which the format readers emit records.

use anyhow::{Result, ensure};
use serde::Serialize;
use serde_json::Value;

pub const MAX_ROW_BYTES: usize = 64 * 1024;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, strum::Display)]
#[serde(rename_all = "lowercase")]
pub enum FileFormat {
    #[strum(to_string = "JSON")]
    Json,
    #[strum(to_string = "YAML")]
    Yaml,
    #[strum(to_string = "a table")]
    Table,
    #[strum(to_string = "a list")]
    List,
}

/// One record of the file, before its fields are interpreted.
pub struct RawRecord {
    pub line: u32,
    /// The field of the API response that listed this record, if any.
    pub list_field: Option<&'static str>,
    /// The record, or the reason why it is malformed.
    pub value: Result<Value, String>,
}

/// The units in which JSON is passed to a sink.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Granularity {
    /// Each row.
    Rows,
    /// Each row, and also each page's envelope. To a system's filter this is equivalent to the
    /// whole document.
    RowsAndEnvelope,
    /// Each top-level value, unsplit.
    Document,
}

/// Receives the records of a file.
pub trait RecordSink {
    fn granularity(&self) -> Granularity;
    /// Scores these cells as a candidate header. 0 means that they are not a header.
    fn score_header(&self, headings: &[String]) -> usize;
    /// Called once, before any record. `headings` is empty unless the file is a table.
    fn on_start(&mut self, format: FileFormat, headings: &[String]) -> Result<()>;
    /// Receives a page's envelope, which may identify the source system.
    fn on_envelope(&mut self, value: &Value) -> Result<()>;
    fn on_record(&mut self, record: RawRecord) -> Result<()>;
    /// Receives a well-formed table row, with exactly one cell per heading.
    fn on_cells(&mut self, line: u32, cells: Vec<String>) -> Result<()>;
    fn add_note(&mut self, message: String);
}

/// Converts byte offsets to line numbers. Lines end with LF, CRLF or CR.
pub struct LineCounter<'a> {
    text: &'a [u8],
    offset: usize,
    line: u32,
}

impl<'a> LineCounter<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { text: text.as_bytes(), offset: 0, line: 1 }
    }

    /// Returns the line number at `offset`. Offsets must not decrease between calls.
    pub fn at(&mut self, offset: usize) -> u32 {
        for at in self.offset..offset {
            let ends_line = match self.text.get(at) {
                Some(b'\r') => self.text.get(at + 1) != Some(&b'\n'),
                byte => byte == Some(&b'\n'),
            };
            self.line += u32::from(ends_line);
        }
        self.offset = self.offset.max(offset);
        self.line
    }
}

/// Iterates over the non-blank lines, with their byte offsets.
pub fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> + Clone {
    let all = text.split(['\r', '\n']).scan(0, |offset, line| {
        let start = *offset;
        *offset += line.len() + 1;
        Some((start, line))
    });
    all.filter(|(_, line)| !line.trim().is_empty())
}

pub fn check_length(line: u32, row: &str) -> Result<()> {
    ensure!(row.len() <= MAX_ROW_BYTES, "line {line} is longer than the limit of 64 KiB");
    Ok(())
}
