//! Notices that a file is a known system's although `--from` does not say so, and finds out whether
//! that matters by reading it both ways.

use anyhow::Result;
use serde_json::Value;

use super::fields::Fields;
use super::found::Fault;
use super::report::Report;
use super::row::{Action, Place, Row};
use crate::domain::timestamp::Timestamp;
use crate::import::mapping::filter::Filter;
use crate::import::mapping::systems::System;
use crate::import::mapping::{Mapping, respell};
use crate::import::meaning::shape::Bounds;

pub struct Lookalike {
    name: &'static str,
    /// Whether some record reads differently with the system's filter.
    differs: bool,
    filter: Filter,
    fields: Fields,
    spellings: Vec<String>,
}

impl Lookalike {
    pub fn of(record: &Value, now: Timestamp) -> Result<Option<Self>> {
        let Some(system) = System::of_record(record) else { return Ok(None) };
        let (filter, fields) = (Filter::compile(system.filter)?, Fields::new(now));
        Ok(Some(Self { name: system.name, differs: false, filter, fields, spellings: Vec::new() }))
    }

    /// `ours` is what the record's headings alone made of it.
    pub fn compare(&mut self, mut record: Value, is_table: bool, ours: &Result<Row, Fault>) {
        if self.differs {
            return;
        }
        if is_table {
            record = respell(&self.filter, &mut self.spellings, record);
        }
        let mut theirs = Vec::new();
        for output in self.filter.run(&record) {
            let Ok(output) = output else { return self.differs = true };
            theirs.extend(gist(&self.fields.row(
                Place { line: 0, row: None },
                &output,
                Bounds::Cell,
            )));
        }
        // A status that the filter does not know of can end a key, and does so under `--from` too.
        let is_dead = ours.as_ref().is_ok_and(|row| row.action == Action::Skip);
        self.differs = !is_dead && theirs != Vec::from_iter(gist(ours));
    }

    /// Says in `report` whose export the file seems to be: as a doubt if it may have been misread, and
    /// otherwise as a note. `is_empty` is whether `mapping` found no key in it, live or dead.
    pub fn advise(&self, mapping: &Mapping, is_empty: bool, report: &mut Report) {
        let name = self.name;
        match mapping {
            Mapping::Headings if self.differs || report.doubt.is_some() => {
                report.doubt = Some(format!(
                    "it looks like an export of {name}, which would be misread without --from {name}. \
                     If it is not one, say how to read it with --map"
                ));
            }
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
