//! Handles a file that looks like a known system's export when `--from` does not name that system.
//! Records are parsed both ways, to find out whether the difference matters.

use anyhow::Result;
use serde_json::Value;

use super::row::{Row, RowAction, RowError, RowLocation};
use super::row_parser::RowParser;
use super::summary::ImportSummary;
use crate::domain::time::Timestamp;
use crate::import::heuristics::key_shape::KeyContext;
use crate::import::mapping::Mapping;
use crate::import::mapping::filter::{FilterFlags, JqFilter};
use crate::import::mapping::input::{FilterInput, TableInput};
use crate::import::mapping::systems::SourceSystem;

pub struct DetectedSystem {
    name: &'static str,
    /// Whether the system's filter parses any record differently.
    differs: bool,
    /// Whether the system's filter finds a key that has, or may have, restrictions.
    restricts: bool,
    filter: JqFilter,
    parser: RowParser,
    table: TableInput,
}

impl DetectedSystem {
    /// `headings` is empty unless the file is a table.
    pub fn new(system: &SourceSystem, headings: &[String], now: Timestamp) -> Result<Self> {
        let filter = JqFilter::compile(system.filter, FilterFlags::default())?;
        let table = filter.table_input(headings);
        let parser = RowParser::new(now);
        Ok(Self { name: system.name, differs: false, restricts: false, filter, parser, table })
    }

    /// `by_headings` is the result of parsing the record without a filter.
    pub fn compare_record(&mut self, record: &Value, by_headings: &Result<Row, RowError>) {
        if !self.differs {
            self.compare(record.into(), by_headings);
        }
    }

    pub fn compare_cells(&mut self, cells: &[String], by_headings: &Result<Row, RowError>) {
        if !self.differs {
            let input = self.table.for_row(cells);
            self.compare(input, by_headings);
        }
    }

    fn compare(&mut self, input: FilterInput, by_headings: &Result<Row, RowError>) {
        let mut by_filter = Vec::new();
        for output in self.filter.run(input) {
            let Ok(output) = output else { return self.differs = true };
            let row =
                self.parser.parse(RowLocation { line: 0, row: None }, &output, KeyContext::Cell);
            self.restricts |= row.as_ref().is_ok_and(|row| row.policy.is_some());
            by_filter.extend(comparison_key(&row));
        }
        // A status column that the filter does not read deactivates a key under `--from` too, so an
        // inactive row is not a difference.
        let is_inactive = by_headings.as_ref().is_ok_and(|row| row.action == RowAction::Skip);
        self.differs = !is_inactive && by_filter != Vec::from_iter(comparison_key(by_headings));
    }

    /// Reports the detected system: by rejecting the file if it may have been misread, and
    /// otherwise in a warning or a note. `is_empty` is true if `mapping` found no keys, active or
    /// inactive.
    pub fn advise(&self, mapping: &Mapping, is_empty: bool, summary: &mut ImportSummary) {
        let name = self.name;
        match mapping {
            Mapping::Headings if self.differs || summary.rejection.is_some() => {
                summary.rejection = Some(format!(
                    "the file looks like an export from {name}, which would be misread without --from {name}. \
                     If it is not, specify how to read it with --map"
                ));
            }
            Mapping::Headings if self.restricts => summary.warnings.push(format!(
                "the file looks like an export from {name}, and its keys may lose restrictions. \
                 Only --from {name} carries over or lists those restrictions"
            )),
            Mapping::Headings => summary
                .add_note(format!("the file looks like an export from {name}: see --from {name}")),
            Mapping::SourceSystem(system, _) if is_empty && system.name != name => {
                summary.rejection =
                    Some(format!("the file looks like an export from {name}: use --from {name}"));
            }
            _ => {}
        }
    }
}

/// The parts of an active row that must match: its key, its expiry and whether it is paused.
fn comparison_key(row: &Result<Row, RowError>) -> Option<([u8; 32], Option<Timestamp>, bool)> {
    let row = row.as_ref().ok().filter(|row| row.action != RowAction::Skip)?;
    Some((row.secret.identity(), row.expires_at, row.paused().is_some()))
}
