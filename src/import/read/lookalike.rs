//! Notices that a file is a known system's although `--from` does not say so, and finds out whether
//! that matters by reading it both ways.

use anyhow::Result;
use serde_json::Value;

use super::fields::Fields;
use super::found::Fault;
use super::row::{Action, Place, Row};
use crate::domain::timestamp::Timestamp;
use crate::import::mapping::filter::Filter;
use crate::import::mapping::respell;
use crate::import::mapping::systems::System;
use crate::import::meaning::shape::Bounds;

pub struct Lookalike {
    pub name: &'static str,
    /// Whether some record reads differently with the system's filter.
    pub differs: bool,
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
}

/// What makes a live key: its text, and when it ends.
fn gist(row: &Result<Row, Fault>) -> Option<([u8; 32], Option<Timestamp>)> {
    let row = row.as_ref().ok().filter(|row| row.action != Action::Skip)?;
    Some((row.secret.identity(), row.expires_at))
}
