//! Reads a file into rows, and notes every doubt that comes up on the way.

mod collect;
mod columns;
mod fields;
mod filtered;
mod found;
mod lookalike;
mod losses;
mod nested;
pub mod report;
pub mod row;
mod stated;
mod terms;

use anyhow::{Result, ensure};
use serde_json::Value;

use self::collect::Collector;
pub use self::collect::Read;
use self::fields::Fields;
use self::filtered::Filtered;
use self::found::Fault;
use self::lookalike::Lookalike;
use self::report::Reading;
use self::row::Place;
use crate::domain::time::Timestamp;
use crate::import::mapping::Mapping;
use crate::import::mapping::filter::Filter;
use crate::import::mapping::systems::System;
use crate::import::meaning::shape::{Bounds, discreet};
use crate::import::source;
use crate::import::source::record::{Format, Portion, Record, Sink};

/// How many records may pass before one shows which system's the file is.
const RECORDS_TO_RECOGNISE: usize = 200;

struct Reader<'a> {
    mapping: &'a Mapping,
    format: Format,
    fields: Fields,
    collector: Collector,
    records: usize,
    /// Some systems' filters join records to each other, and so must see them all at once. Their
    /// records wait here until the file ends.
    gathered: Vec<Value>,
    /// A table's headings.
    columns: Vec<String>,
    filtered_table: Option<filtered::Table>,
    lookalike: Option<Lookalike>,
}

/// `is_guess` says that the file's encoding was guessed, so only its ASCII is reliable.
pub fn read(text: &str, is_guess: bool, mapping: &Mapping) -> Result<Read> {
    let read = read_records(text, is_guess, mapping);
    // JSON with other text before it is taken for a list or a table, and its lines then fail one by
    // one. That is looked for only afterwards, because a filter may be written for just such lines.
    let makes_sense = read.as_ref().is_ok_and(|read| {
        read.report.doubt.is_none() && read.rows.iter().any(|row| row.oddity.is_none())
    });
    if !makes_sense {
        source::check_for_buried_json(text)?;
    }
    read
}

fn read_records(text: &str, is_guess: bool, mapping: &Mapping) -> Result<Read> {
    let mut reader = Reader {
        mapping,
        format: Format::List,
        fields: Fields::new(Timestamp::now()),
        collector: Collector::new(is_guess, mapping.remedy()),
        records: 0,
        gathered: Vec::new(),
        columns: Vec::new(),
        filtered_table: None,
        lookalike: None,
    };
    if is_guess {
        reader.note("the file is not UTF-8, so names are read as Windows-1252".to_owned());
    }
    source::read(text, &mut reader)?;
    if let Some(filter) = mapping.filter().filter(|_| !reader.gathered.is_empty()) {
        let all = Value::Array(std::mem::take(&mut reader.gathered));
        reader.take_through(filter, Place { line: 1, row: None }, &all)?;
    }
    reader.finish()
}

impl Sink for Reader<'_> {
    fn portion(&self) -> Portion {
        self.mapping.portion()
    }

    fn rate_header(&self, headings: &[String]) -> usize {
        self.mapping.rate_header(headings)
    }

    fn begin(&mut self, format: Format, headings: &[String]) -> Result<()> {
        self.format = format;
        self.columns = headings.to_vec();
        if format == Format::Table { self.mapping.check_header(headings) } else { Ok(()) }
    }

    fn note(&mut self, message: String) {
        self.collector.read.report.note(message);
    }

    fn glance(&mut self, around: &Value) -> Result<()> {
        let lists =
            around.as_object().into_iter().flatten().filter(|(_, value)| value.get(0).is_some());
        for (heading, _) in lists.filter(|_| self.mapping.filter().is_none()) {
            if self.fields.columns.role(heading).signal().is_some() {
                self.collector.read.report.doubt(format!(
                    "{} beside the rows may end keys. Say how with --map",
                    discreet(heading)
                ));
            }
        }
        self.recognise(|_| System::of_record(around))
    }

    fn take(&mut self, Record { line, under, value }: Record) -> Result<()> {
        let place = Place { line, row: None };
        self.records += 1;
        let value = match value {
            Ok(value) => value,
            Err(damage) => return self.collector.keep(place, Err(Fault::Row(damage))),
        };
        self.recognise(|_| System::of_record(&value))?;
        match self.mapping.filter() {
            Some(_) if self.mapping.gathers() => {
                self.gathered.push(value);
                Ok(())
            }
            Some(filter) => self.take_through(filter, place, &value),
            None => self.take_as_it_is(place, under, &value),
        }
    }

    fn take_cells(&mut self, line: u32, cells: Vec<String>) -> Result<()> {
        let place = Place { line, row: None };
        self.records += 1;
        self.recognise(|headings| System::recognise(headings))?;
        let (fields, collector) = (&mut self.fields, &mut self.collector);
        if let Some(filter) = self.mapping.filter() {
            let mut filtered = Filtered { filter, fields, collector };
            let table = self.filtered_table.get_or_insert_with(|| filtered.table(&self.columns));
            return filtered.take_cells(place, table, &cells);
        }
        let record = self.columns.iter().cloned().zip(cells.iter().cloned()).collect();
        let row = fields.row(place, &record, Bounds::Cell);
        if let Some(lookalike) = &mut self.lookalike {
            lookalike.compare_cells(&cells, &row);
        }
        collector.keep(place, row)
    }
}

impl Reader<'_> {
    /// `find` is given a table's headings.
    fn recognise(&mut self, find: impl FnOnce(&[String]) -> Option<&'static System>) -> Result<()> {
        if self.lookalike.is_none()
            && self.records <= RECORDS_TO_RECOGNISE
            && let Some(system) = find(&self.columns)
        {
            self.lookalike = Some(Lookalike::new(system, &self.columns, self.fields.now)?);
        }
        Ok(())
    }

    fn take_as_it_is(&mut self, place: Place, under: Option<&str>, value: &Value) -> Result<()> {
        let bounds = match self.format {
            Format::Json => Bounds::Exact,
            Format::List => Bounds::Line,
            Format::Table | Format::Yaml => Bounds::Cell,
        };
        let mut row = self.fields.row(place, value, bounds);
        if let Some(lookalike) = &mut self.lookalike {
            lookalike.compare_record(value, &row);
        } else if let Some(list) = under.filter(|list| *list != "items") {
            row = Err(Fault::Doubt(format!(
                "the rows are under `{list}`, in an export of no known system"
            )));
        }
        self.collector.keep(place, row)
    }

    fn take_through(&mut self, filter: &Filter, place: Place, value: &Value) -> Result<()> {
        let (fields, collector) = (&mut self.fields, &mut self.collector);
        Filtered { filter, fields, collector }.take_record(place, value, self.mapping, self.format)
    }

    fn finish(mut self) -> Result<Read> {
        let report = &mut self.collector.read.report;
        if let Some((heading, place)) = self.fields.blank_status() {
            report.doubt(format!(
                "{place}: {} is empty, which may mean live or dead. Say which with --map",
                discreet(heading)
            ));
        }
        let system = match self.mapping {
            Mapping::System(system, _) => Some(system.name),
            _ => None,
        };
        let is_empty = self.collector.read.rows.is_empty() && report.skipped == 0;
        if let Some(lookalike) = &self.lookalike {
            lookalike.advise(self.mapping, is_empty, report);
        }
        ensure!(self.collector.count > 0 || report.doubt.is_some(), "it holds no keys");

        let (read, ignored) = self.fields.columns.read_and_ignored(
            self.mapping.filter().filter(|_| self.format == Format::Table),
            self.columns,
        );
        if !ignored.is_empty() {
            report.note(format!("ignored columns: {}.", ignored.join(", ")));
        }
        // A system's filter drops only what is no customer's key. A user's may do so by mistake.
        if let (Mapping::Custom(_), Some((first, count))) = (self.mapping, self.collector.dropped) {
            report.note(format!(
                "records for which the filter gave nothing: {count}, the first on {first}"
            ));
        }
        if let Some(caveat) = system.and_then(System::named).and_then(System::caveat) {
            report.note(caveat);
        }
        report.reading = Some(Reading { format: self.format, system, columns: read });
        Ok(Read { suspicion: self.fields.suspicion, ..self.collector.read })
    }
}
