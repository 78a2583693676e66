//! What every format's reader gives, and to whom.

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

pub struct RawRecord {
    pub line: u32,
    /// The member of a JSON object under which the record was listed.
    pub list_field: Option<&'static str>,
    /// Or else why it is damaged.
    pub value: Result<Value, String>,
}

/// How JSON is handed over.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Granularity {
    /// Each row.
    Rows,
    /// Each row, and also what surrounds the rows. A filter reads that as it would the whole.
    RowsAndEnvelope,
    /// Each top-level value.
    Document,
}

pub trait RecordSink {
    fn granularity(&self) -> Granularity;
    /// How well these cells would do as a table's header: 0 if not at all.
    fn score_header(&self, headings: &[String]) -> usize;
    fn on_start(&mut self, format: FileFormat, headings: &[String]) -> Result<()>;
    /// Shows what surrounds a page's rows, which may tell whose export it is.
    fn on_envelope(&mut self, value: &Value) -> Result<()>;
    fn on_record(&mut self, record: RawRecord) -> Result<()>;
    /// Takes a sound row of a table, which has a cell for each heading.
    fn on_cells(&mut self, line: u32, cells: Vec<String>) -> Result<()>;
    fn add_note(&mut self, message: String);
}

/// Turns offsets into line numbers. Lines end with LF, CRLF or CR.
pub struct LineCounter<'a> {
    text: &'a [u8],
    offset: usize,
    line: u32,
}

impl<'a> LineCounter<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { text: text.as_bytes(), offset: 0, line: 1 }
    }

    /// Offsets come in rising order.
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

/// The lines that are not blank, each with its offset.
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
