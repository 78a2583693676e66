//! Parses a file into rows, and records any error or ambiguity in the import's summary.

mod collector;
mod column_tracker;
mod detected_system;
mod filter_runner;
mod nested_status;
mod not_carried;
pub mod policy;
mod raw_policy;
pub mod row;
mod row_fields;
mod row_parser;
pub mod summary;

use anyhow::{Result, ensure};
use serde_json::Value;

use self::collector::Collector;
pub use self::collector::ParsedFile;
use self::detected_system::DetectedSystem;
use self::filter_runner::FilterRunner;
use self::row::{RowError, RowLocation};
use self::row_parser::RowParser;
use self::summary::FileInfo;
use crate::domain::time::Timestamp;
use crate::import::formats;
use crate::import::formats::sink::{FileFormat, Granularity, RawRecord, RecordSink};
use crate::import::heuristics::key_shape::{KeyContext, redact};
use crate::import::mapping::Mapping;
use crate::import::mapping::filter::JqFilter;
use crate::import::mapping::systems::SourceSystem;

/// Only this many records are examined to detect the source system.
const MAX_RECORDS_FOR_DETECTION: usize = 200;

struct RowReader<'a> {
    mapping: &'a Mapping,
    format: FileFormat,
    parser: RowParser,
    collector: Collector,
    records: usize,
    /// Records buffered until the end of the file, for a filter that joins records to each other.
    slurped: Vec<Value>,
    /// The headings, if the file is a table.
    columns: Vec<String>,
    filtered_table: Option<filter_runner::TableState>,
    detected: Option<DetectedSystem>,
}

/// Parses a decoded file. If `encoding_is_guessed`, only its ASCII text is reliable.
pub fn parse_file(text: &str, encoding_is_guessed: bool, mapping: &Mapping) -> Result<ParsedFile> {
    let parsed = read_records(text, encoding_is_guessed, mapping);
    // JSON preceded by other text is misdetected as a list or table, and then fails line by line.
    // Check for that only after a failure, because a filter may be written for such lines.
    let is_plausible = parsed.as_ref().is_ok_and(|parsed| {
        parsed.summary.rejection.is_none() && parsed.rows.iter().any(|row| row.anomaly.is_none())
    });
    if !is_plausible {
        formats::check_for_embedded_json(text)?;
    }
    parsed
}

fn read_records(text: &str, encoding_is_guessed: bool, mapping: &Mapping) -> Result<ParsedFile> {
    let mut reader = RowReader {
        mapping,
        format: FileFormat::List,
        parser: RowParser::new(Timestamp::now()),
        collector: Collector::new(encoding_is_guessed, mapping.remedy()),
        records: 0,
        slurped: Vec::new(),
        columns: Vec::new(),
        filtered_table: None,
        detected: None,
    };
    if encoding_is_guessed {
        reader.add_note("the file is not UTF-8, so names are read as Windows-1252".to_owned());
    }
    formats::read(text, &mut reader)?;
    if let Some(filter) = mapping.filter().filter(|_| !reader.slurped.is_empty()) {
        let all = Value::Array(std::mem::take(&mut reader.slurped));
        reader.parse_with_filter(filter, RowLocation { line: 1, row: None }, &all)?;
    }
    reader.finish()
}

impl RecordSink for RowReader<'_> {
    fn granularity(&self) -> Granularity {
        self.mapping.granularity()
    }

    fn score_header(&self, headings: &[String]) -> usize {
        self.mapping.score_header(headings)
    }

    fn on_start(&mut self, format: FileFormat, headings: &[String]) -> Result<()> {
        self.format = format;
        self.columns = headings.to_vec();
        if format == FileFormat::Table { self.mapping.check_header(headings) } else { Ok(()) }
    }

    fn add_note(&mut self, message: String) {
        self.collector.parsed.summary.add_note(message);
    }

    fn on_envelope(&mut self, envelope: &Value) -> Result<()> {
        let lists =
            envelope.as_object().into_iter().flatten().filter(|(_, value)| value.get(0).is_some());
        for (heading, _) in lists.filter(|_| self.mapping.filter().is_none()) {
            if self.parser.columns.role(heading).status_kind().is_some() {
                self.collector.parsed.summary.reject_file(format!(
                    "{} is listed outside the rows and may deactivate keys. Handle it with --map",
                    redact(heading)
                ));
            }
        }
        self.detect(|_| SourceSystem::detect_in_record(envelope))
    }

    fn on_record(&mut self, RawRecord { line, list_field, value }: RawRecord) -> Result<()> {
        let location = RowLocation { line, row: None };
        self.records += 1;
        let value = match value {
            Ok(value) => value,
            Err(reason) => return self.collector.push(location, Err(RowError::Invalid(reason))),
        };
        self.detect(|_| SourceSystem::detect_in_record(&value))?;
        match self.mapping.filter() {
            Some(_) if self.mapping.needs_slurp() => {
                self.slurped.push(value);
                Ok(())
            }
            Some(filter) => self.parse_with_filter(filter, location, &value),
            None => self.parse_by_headings(location, list_field, &value),
        }
    }

    fn on_cells(&mut self, line: u32, cells: Vec<String>) -> Result<()> {
        let location = RowLocation { line, row: None };
        self.records += 1;
        self.detect(|headings| SourceSystem::detect(headings))?;
        let (parser, collector) = (&mut self.parser, &mut self.collector);
        if let Some(filter) = self.mapping.filter() {
            let mut runner = FilterRunner { filter, parser, collector };
            let table = self.filtered_table.get_or_insert_with(|| runner.table(&self.columns));
            return runner.on_cells(location, table, &cells);
        }
        let record = self.columns.iter().cloned().zip(cells.iter().cloned()).collect();
        let row = parser.parse(location, &record, KeyContext::Cell);
        if let Some(detected) = &mut self.detected {
            detected.compare_cells(&cells, &row);
        }
        collector.push(location, row)
    }
}

impl RowReader<'_> {
    /// Tries to detect the source system. `find` receives the table's headings, if any.
    fn detect(
        &mut self,
        find: impl FnOnce(&[String]) -> Option<&'static SourceSystem>,
    ) -> Result<()> {
        if self.detected.is_none()
            && self.records <= MAX_RECORDS_FOR_DETECTION
            && let Some(system) = find(&self.columns)
        {
            self.detected = Some(DetectedSystem::new(system, &self.columns, self.parser.now)?);
        }
        Ok(())
    }

    fn parse_by_headings(
        &mut self,
        location: RowLocation,
        list_field: Option<&str>,
        value: &Value,
    ) -> Result<()> {
        let context = match self.format {
            FileFormat::Json => KeyContext::Exact,
            FileFormat::List => KeyContext::Line,
            FileFormat::Table | FileFormat::Yaml => KeyContext::Cell,
        };
        let mut row = self.parser.parse(location, value, context);
        if let Some(detected) = &mut self.detected {
            detected.compare_record(value, &row);
        } else if let Some(list) = list_field.filter(|list| *list != "items") {
            row = Err(RowError::Ambiguous(format!(
                "the rows are under `{list}`, and the export is not from a known system"
            )));
        }
        self.collector.push(location, row)
    }

    fn parse_with_filter(
        &mut self,
        filter: &JqFilter,
        location: RowLocation,
        value: &Value,
    ) -> Result<()> {
        let (parser, collector) = (&mut self.parser, &mut self.collector);
        FilterRunner { filter, parser, collector }.on_record(
            location,
            value,
            self.mapping,
            self.format,
        )
    }

    fn finish(mut self) -> Result<ParsedFile> {
        let summary = &mut self.collector.parsed.summary;
        if let Some((heading, location)) = self.parser.blank_status() {
            summary.reject_file(format!(
                "{location}: {} is empty, which could mean active or inactive. Specify which with --map",
                redact(heading)
            ));
        }
        let system = match self.mapping {
            Mapping::SourceSystem(system, _) => Some(system.name),
            _ => None,
        };
        let is_empty = self.collector.parsed.rows.is_empty() && summary.skipped == 0;
        if let Some(detected) = &self.detected {
            detected.advise(self.mapping, is_empty, summary);
        }
        ensure!(
            self.collector.count > 0 || summary.rejection.is_some(),
            "the file contains no keys"
        );

        let (read, ignored) = self.parser.columns.read_and_ignored(
            self.mapping.filter().filter(|_| self.format == FileFormat::Table),
            self.columns,
        );
        if !ignored.is_empty() {
            summary.add_note(format!("ignored columns: {}.", ignored.join(", ")));
        }
        // A system's filter drops only records that are not customer keys. A user's filter may drop
        // records by mistake.
        if let (Mapping::Custom(_), Some((first, count))) = (self.mapping, self.collector.dropped) {
            summary
                .add_note(format!("records dropped by the filter: {count}, the first on {first}"));
        }
        if let Some(caveat) = system.and_then(SourceSystem::named).and_then(SourceSystem::caveat) {
            summary.add_note(caveat);
        }
        summary.reading = Some(FileInfo { format: self.format, system, columns: read });
        Ok(ParsedFile {
            key_column_warning: self.parser.key_column_warning,
            ..self.collector.parsed
        })
    }
}
