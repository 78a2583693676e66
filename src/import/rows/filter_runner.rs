//! Runs a filter over records, and sees to it that no status is lost on the way through.

use std::collections::BTreeSet;

use anyhow::Result;
use serde_json::Value;

use super::collector::Collector;
use super::nested_status;
use super::row::Place;
use super::row_fields::Fault;
use super::row_parser::Fields;
use crate::import::formats::sink::{Format, Portion};
use crate::import::heuristics::heading::plain;
use crate::import::heuristics::key_shape::Bounds;
use crate::import::mapping::Mapping;
use crate::import::mapping::filter::Filter;
use crate::import::mapping::input::{Input, TableInput};

/// A filter, with the places that its rows go to.
pub struct Filtered<'a> {
    pub filter: &'a Filter,
    pub fields: &'a mut Fields,
    pub collector: &'a mut Collector,
}

/// What is the same for every row of a table.
pub struct Table {
    input: TableInput,
    /// The columns for which [`Filtered::would_drop`] holds.
    statuses: Vec<(String, usize)>,
}

impl Filtered<'_> {
    pub fn table(&mut self, headings: &[String]) -> Table {
        let columns = headings.iter().cloned().zip(0..);
        let statuses = columns.filter(|(heading, _)| self.would_drop(heading)).collect();
        Table { input: self.filter.table_input(headings), statuses }
    }

    pub fn take_cells(&mut self, place: Place, table: &mut Table, cells: &[String]) -> Result<()> {
        let statuses = table.statuses.iter();
        let statuses: Vec<(&String, Value)> = statuses
            .filter_map(|(heading, column)| Some((heading, cells.get(*column)?.as_str().into())))
            .collect();
        self.keep_rows(place, table.input.of(cells), Bounds::Cell, &statuses, |_| {}).map(drop)
    }

    pub fn take_record(
        &mut self,
        place: Place,
        record: &Value,
        mapping: &Mapping,
        format: Format,
    ) -> Result<()> {
        let members = record.as_object().filter(|_| mapping.portion() == Portion::Pieces);
        let statuses: Vec<(&String, Value)> = (members.into_iter().flatten())
            .filter(|(heading, _)| self.would_drop(heading))
            .map(|(heading, status)| (heading, status.clone()))
            .collect();
        let bounds = if format == Format::List { Bounds::Line } else { Bounds::Cell };
        let (is_custom, mut passed_on) = (matches!(mapping, Mapping::Custom(_)), BTreeSet::new());
        let has_ended = self.keep_rows(place, record.into(), bounds, &statuses, |heading| {
            passed_on.extend(is_custom.then(|| plain(heading)));
        })?;
        if is_custom && has_ended {
            self.doubt_unread_status(record, &passed_on);
        }
        Ok(())
    }

    /// An export may have a status column that the filter does not know, such as an `is_active`
    /// joined from another table. The filter would drop it, and a dead key would pass as live. So
    /// such a column is added to the filter's output.
    fn would_drop(&mut self, heading: &str) -> bool {
        matches!(self.fields.columns.role(heading).signal(), Some((_, true)))
            && !self.filter.names(heading)
    }

    /// Keeps each row that the filter yields, with `statuses` added, and shows `on_heading` their
    /// headings. `bounds` are those of a row that is only a string. Returns false if the filter failed.
    fn keep_rows(
        &mut self,
        place: Place,
        input: Input,
        bounds: Bounds,
        statuses: &[(&String, Value)],
        mut on_heading: impl FnMut(&str),
    ) -> Result<bool> {
        let mut outputs = self.filter.run(input).peekable();
        if outputs.peek().is_none() {
            self.collector.dropped.get_or_insert((place, 0)).1 += 1;
        }
        for output in outputs {
            let mut output = match output {
                Ok(output) => output,
                Err(failure) => {
                    self.collector.keep(place, Err(Fault::Doubt(failure)))?;
                    return Ok(false);
                }
            };
            if let Some(terms) = self.fields.loss_apart(&output) {
                self.collector.read.report.not_carried.add_apart(place, terms);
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
            let bounds = if output.is_string() { bounds } else { Bounds::Cell };
            self.collector.keep(place, self.fields.row(place, &output, bounds))?;
        }
        Ok(true)
    }

    /// A user's filter gets a whole document, in which a status may lie at any depth.
    fn doubt_unread_status(&mut self, record: &Value, passed_on: &BTreeSet<String>) {
        let is_read =
            |heading: &str| self.filter.names(heading) || passed_on.contains(&plain(heading));
        let Fields { columns, now, .. } = self.fields;
        if let Some(status) = nested_status::unread_status(record, &is_read, columns, *now) {
            self.collector.read.report.doubt(format!(
                "the filter does not read {status}, which may end keys. Use it in --map, or name it with del(.{status})"
            ));
        }
    }
}
