//! Runs a jq filter over records, and ensures that the filter drops no status field unnoticed.

use std::collections::BTreeSet;

use anyhow::Result;
use serde_json::Value;

use super::collector::Collector;
use super::nested_status;
use super::row::{RowError, RowLocation};
use super::row_parser::RowParser;
use crate::import::formats::sink::{FileFormat, Granularity};
use crate::import::heuristics::heading::normalise;
use crate::import::heuristics::key_shape::KeyContext;
use crate::import::mapping::Mapping;
use crate::import::mapping::filter::JqFilter;
use crate::import::mapping::input::{FilterInput, TableInput};

/// A filter, with the parser and collector that receive its output.
pub struct FilterRunner<'a> {
    pub filter: &'a JqFilter,
    pub parser: &'a mut RowParser,
    pub collector: &'a mut Collector,
}

/// State that is computed once per table.
pub struct TableState {
    input: TableInput,
    /// The heading and index of each column for which [`FilterRunner::would_drop`] is true.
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

    /// Whether this is a status column that the filter does not read, such as an `is_active` joined
    /// from another table. Dropping it would import an inactive key as active, so it is added to
    /// the filter's output.
    fn would_drop(&mut self, heading: &str) -> bool {
        matches!(self.parser.columns.role(heading).status_kind(), Some((_, true)))
            && !self.filter.reads_field(heading)
    }

    /// Collects each row that the filter yields, with `statuses` added, and calls `on_heading` for
    /// each of its fields. `context` applies to an output that is a bare string. Returns false if
    /// the filter failed.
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
                // Do not overwrite a field of the same name in the filter's output. The trailing
                // space is ignored when the heading is interpreted.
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

    /// A `--map` filter receives a whole document, which may have a status field at any depth.
    /// Rejects the file if the filter ignores one.
    fn reject_unread_status(&mut self, record: &Value, passed_on: &BTreeSet<String>) {
        let is_read = |heading: &str| {
            self.filter.reads_field(heading) || passed_on.contains(&normalise(heading))
        };
        let RowParser { columns, now, .. } = self.parser;
        if let Some(status) = nested_status::unread_status(record, &is_read, columns, *now) {
            self.collector.parsed.summary.reject_file(format!(
                "the filter does not read {status}, which may deactivate keys. Use it in --map, or discard it with del(.{status})"
            ));
        }
    }
}
