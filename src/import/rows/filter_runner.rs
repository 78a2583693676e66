//! Runs a filter over records, and sees to it that no status is lost on the way through.

use std::collections::BTreeSet;

use anyhow::Result;
use serde_json::Value;

use super::collector::Collector;
use super::nested_status;
use super::row::RowLocation;
use super::row_fields::RowError;
use super::row_parser::RowParser;
use crate::import::formats::sink::{FileFormat, Granularity};
use crate::import::heuristics::heading::normalise;
use crate::import::heuristics::key_shape::KeyContext;
use crate::import::mapping::Mapping;
use crate::import::mapping::filter::JqFilter;
use crate::import::mapping::input::{FilterInput, TableInput};

/// A filter, with the places that its rows go to.
pub struct FilterRunner<'a> {
    pub filter: &'a JqFilter,
    pub parser: &'a mut RowParser,
    pub collector: &'a mut Collector,
}

/// What is the same for every row of a table.
pub struct TableState {
    input: TableInput,
    /// The columns for which [`Filtered::would_drop`] holds.
    statuses: Vec<(String, usize)>,
}

impl FilterRunner<'_> {
    pub fn table(&mut self, headings: &[String]) -> TableState {
        let columns = headings.iter().cloned().zip(0..);
        let statuses = columns.filter(|(heading, _)| self.would_drop(heading)).collect();
        TableState { input: self.filter.table_input(headings), statuses }
    }

    pub fn on_cells(
        &mut self,
        location: RowLocation,
        table: &mut TableState,
        cells: &[String],
    ) -> Result<()> {
        let statuses = table.statuses.iter();
        let statuses: Vec<(&String, Value)> = statuses
            .filter_map(|(heading, column)| Some((heading, cells.get(*column)?.as_str().into())))
            .collect();
        self.run_filter(location, table.input.for_row(cells), KeyContext::Cell, &statuses, |_| {})
            .map(drop)
    }

    pub fn on_record(
        &mut self,
        location: RowLocation,
        record: &Value,
        mapping: &Mapping,
        format: FileFormat,
    ) -> Result<()> {
        let members =
            record.as_object().filter(|_| mapping.granularity() == Granularity::RowsAndEnvelope);
        let statuses: Vec<(&String, Value)> = (members.into_iter().flatten())
            .filter(|(heading, _)| self.would_drop(heading))
            .map(|(heading, status)| (heading, status.clone()))
            .collect();
        let context = if format == FileFormat::List { KeyContext::Line } else { KeyContext::Cell };
        let (is_custom, mut passed_on) = (matches!(mapping, Mapping::Custom(_)), BTreeSet::new());
        let succeeded =
            self.run_filter(location, record.into(), context, &statuses, |heading| {
                passed_on.extend(is_custom.then(|| normalise(heading)));
            })?;
        if is_custom && succeeded {
            self.reject_unread_status(record, &passed_on);
        }
        Ok(())
    }

    /// An export may have a status column that the filter does not know, such as an `is_active`
    /// joined from another table. The filter would drop it, and a dead key would pass as live. So
    /// such a column is added to the filter's output.
    fn would_drop(&mut self, heading: &str) -> bool {
        matches!(self.parser.columns.role(heading).status_kind(), Some((_, true)))
            && !self.filter.reads_field(heading)
    }

    /// Keeps each row that the filter yields, with `statuses` added, and shows `on_heading` their
    /// headings. `bounds` are those of a row that is only a string. Returns false if the filter failed.
    fn run_filter(
        &mut self,
        location: RowLocation,
        input: FilterInput,
        context: KeyContext,
        statuses: &[(&String, Value)],
        mut on_heading: impl FnMut(&str),
    ) -> Result<bool> {
        let mut outputs = self.filter.run(input).peekable();
        if outputs.peek().is_none() {
            self.collector.dropped.get_or_insert((location, 0)).1 += 1;
        }
        for output in outputs {
            let mut output = match output {
                Ok(output) => output,
                Err(error) => {
                    self.collector.push(location, Err(RowError::Ambiguous(error)))?;
                    return Ok(false);
                }
            };
            if let Some(policy) = self.parser.standalone_not_carried(&output) {
                self.collector.parsed.summary.not_carried.add_standalone(location, policy);
                continue;
            }
            if let Value::Object(row) = &mut output {
                // The filter may have made a field with the same name, which must not be overwritten.
                // So these get a trailing space, which is ignored when a heading is read.
                for (heading, status) in statuses {
                    row.insert(format!("{heading} "), status.clone());
                }
                row.keys().for_each(|heading| on_heading(heading));
            }
            let context = if output.is_string() { context } else { KeyContext::Cell };
            self.collector.push(location, self.parser.parse(location, &output, context))?;
        }
        Ok(true)
    }

    /// A user's filter gets a whole document, in which a status may lie at any depth.
    fn reject_unread_status(&mut self, record: &Value, passed_on: &BTreeSet<String>) {
        let is_read = |heading: &str| {
            self.filter.reads_field(heading) || passed_on.contains(&normalise(heading))
        };
        let RowParser { columns, now, .. } = self.parser;
        if let Some(status) = nested_status::unread_status(record, &is_read, columns, *now) {
            self.collector.parsed.summary.reject_file(format!(
                "the filter does not read {status}, which may end keys. Use it in --map, or name it with del(.{status})"
            ));
        }
    }
}
