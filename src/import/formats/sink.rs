//! The interface through which the format readers emit records.

use anyhow::Result;
use serde::Serialize;
use serde_json::Value;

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
