//! Notices that a file is a known system's although `--from` does not say so, and finds out whether
//! that matters by reading it both ways.

use anyhow::Result;
use serde_json::Value;

use super::row::{Row, RowAction, RowLocation};
use super::row_fields::RowError;
use super::row_parser::RowParser;
use super::summary::ImportSummary;
use crate::domain::timestamp::Timestamp;
use crate::import::heuristics::key_shape::KeyContext;
use crate::import::mapping::Mapping;
use crate::import::mapping::filter::JqFilter;
use crate::import::mapping::input::{FilterInput, TableInput};
use crate::import::mapping::systems::SourceSystem;

pub struct DetectedSystem {
    name: &'static str,
    /// Whether some record reads differently with the system's filter.
    differs: bool,
    /// Whether the system's filter finds that some key has restrictions, or may have.
    restricts: bool,
    filter: JqFilter,
    parser: RowParser,
    table: TableInput,
}

impl DetectedSystem {
    /// `headings` are those of a table, and empty for any other format.
    pub fn new(system: &SourceSystem, headings: &[String], now: Timestamp) -> Result<Self> {
        let filter = JqFilter::compile(system.filter)?;
        let table = filter.table_input(headings);
        let parser = RowParser::new(now);
        Ok(Self { name: system.name, differs: false, restricts: false, filter, parser, table })
    }

    /// `ours` is what the record's headings alone made of it.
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
        // A status that the filter does not know of can end a key, and does so under `--from` too.
        let is_inactive = by_headings.as_ref().is_ok_and(|row| row.action == RowAction::Skip);
        self.differs = !is_inactive && by_filter != Vec::from_iter(comparison_key(by_headings));
    }

    /// Says in `report` whose export the file seems to be: as a doubt if it may have been misread, and
    /// otherwise as a warning or a note. `is_empty` is whether `mapping` found no key in it, live or
    /// dead.
    pub fn advise(&self, mapping: &Mapping, is_empty: bool, summary: &mut ImportSummary) {
        let name = self.name;
        match mapping {
            Mapping::Headings if self.differs || summary.rejection.is_some() => {
                summary.rejection = Some(format!(
                    "it looks like an export of {name}, which would be misread without --from {name}. \
                     If it is not one, say how to read it with --map"
                ));
            }
            Mapping::Headings if self.restricts => summary.warnings.push(format!(
                "it looks like an export of {name}, whose keys may be freer here than they were. \
                 Only --from {name} carries over or lists what restricts them"
            )),
            Mapping::Headings => {
                summary.add_note(format!("it looks like an export of {name}: see --from {name}"))
            }
            Mapping::SourceSystem(system, _) if is_empty && system.name != name => {
                summary.rejection =
                    Some(format!("it looks like an export of {name}: use --from {name}"));
            }
            _ => {}
        }
    }
}

/// What makes a live key: its text, when it ends, and whether it arrives paused.
fn comparison_key(row: &Result<Row, RowError>) -> Option<([u8; 32], Option<Timestamp>, bool)> {
    let row = row.as_ref().ok().filter(|row| row.action != RowAction::Skip)?;
    Some((row.secret.identity(), row.expires_at, row.paused().is_some()))
}
