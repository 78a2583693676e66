//! Notices that a file is a known system's although `--from` does not say so, and finds out whether
//! that matters by reading it both ways.

use anyhow::Result;
use serde_json::Value;

use super::fields::Fields;
use super::found::Fault;
use super::report::Report;
use super::row::{Action, Place, Row};
use crate::domain::time::Timestamp;
use crate::import::mapping::Mapping;
use crate::import::mapping::filter::Filter;
use crate::import::mapping::input::{Input, TableInput};
use crate::import::mapping::systems::System;
use crate::import::meaning::shape::Bounds;

pub struct Lookalike {
    name: &'static str,
    /// Whether some record reads differently with the system's filter.
    differs: bool,
    /// Whether the system's filter finds that some key has restrictions, or may have.
    restricts: bool,
    filter: Filter,
    fields: Fields,
    table: TableInput,
}

impl Lookalike {
    /// `headings` are those of a table, and empty for any other format.
    pub fn new(system: &System, headings: &[String], now: Timestamp) -> Result<Self> {
        let filter = Filter::compile(system.filter)?;
        let table = filter.table_input(headings);
        let fields = Fields::new(now);
        Ok(Self { name: system.name, differs: false, restricts: false, filter, fields, table })
    }

    /// `ours` is what the record's headings alone made of it.
    pub fn compare_record(&mut self, record: &Value, ours: &Result<Row, Fault>) {
        if !self.differs {
            self.compare(record.into(), ours);
        }
    }

    pub fn compare_cells(&mut self, cells: &[String], ours: &Result<Row, Fault>) {
        if !self.differs {
            let input = self.table.of(cells);
            self.compare(input, ours);
        }
    }

    fn compare(&mut self, input: Input, ours: &Result<Row, Fault>) {
        let mut theirs = Vec::new();
        for output in self.filter.run(input) {
            let Ok(output) = output else { return self.differs = true };
            let row = self.fields.row(Place { line: 0, row: None }, &output, Bounds::Cell);
            self.restricts |= row.as_ref().is_ok_and(|row| row.terms.is_some());
            theirs.extend(gist(&row));
        }
        // A status that the filter does not know of can end a key, and does so under `--from` too.
        let is_dead = ours.as_ref().is_ok_and(|row| row.action == Action::Skip);
        self.differs = !is_dead && theirs != Vec::from_iter(gist(ours));
    }

    /// Says in `report` whose export the file seems to be: as a doubt if it may have been misread, and
    /// otherwise as a warning or a note. `is_empty` is whether `mapping` found no key in it, live or
    /// dead.
    pub fn advise(&self, mapping: &Mapping, is_empty: bool, report: &mut Report) {
        let name = self.name;
        match mapping {
            Mapping::Headings if self.differs || report.doubt.is_some() => {
                report.doubt = Some(format!(
                    "it looks like an export of {name}, which would be misread without --from {name}. \
                     If it is not one, say how to read it with --map"
                ));
            }
            Mapping::Headings if self.restricts => report.warnings.push(format!(
                "it looks like an export of {name}, whose keys may be freer here than they were. \
                 Only --from {name} carries over or lists what restricts them"
            )),
            Mapping::Headings => {
                report.note(format!("it looks like an export of {name}: see --from {name}"))
            }
            Mapping::System(system, _) if is_empty && system.name != name => {
                report.doubt =
                    Some(format!("it looks like an export of {name}: use --from {name}"));
            }
            _ => {}
        }
    }
}

/// What makes a live key: its text, when it ends, and whether it arrives paused.
fn gist(row: &Result<Row, Fault>) -> Option<([u8; 32], Option<Timestamp>, bool)> {
    let row = row.as_ref().ok().filter(|row| row.action != Action::Skip)?;
    Some((row.secret.identity(), row.expires_at, row.paused().is_some()))
}
