//! How records become rows: as they are, or through a system's filter or the user's.

mod builtins;
mod field_names;
pub mod filter;
pub mod input;
pub mod systems;

use anyhow::{Result, bail, ensure};

use self::filter::Filter;
use self::systems::System;
use crate::import::formats::sink::Portion;
use crate::import::heuristics::heading::{Column, Role, plain};
use crate::import::heuristics::key_shape::{discreet, may_hold_key};

pub enum Mapping {
    Headings,
    System(&'static System, Filter),
    Custom(Filter),
}

impl Mapping {
    pub fn from_system(system: &'static System) -> Result<Self> {
        Ok(Self::System(system, Filter::compile(system.filter)?))
    }

    pub fn filter(&self) -> Option<&Filter> {
        match self {
            Self::Headings => None,
            Self::System(_, filter) | Self::Custom(filter) => Some(filter),
        }
    }

    /// What the user can do about a row whose meaning is in doubt.
    pub fn remedy(&self) -> &'static str {
        match self {
            Self::Headings => "Say how to read the file with --from or --map",
            Self::System(..) => "If --from is right, mend the export, or read it with --map",
            Self::Custom(_) => "Change the filter of --map to read such a row",
        }
    }

    pub fn portion(&self) -> Portion {
        match self {
            Self::Headings => Portion::Rows,
            Self::System(system, _) if !system.reads_whole() => Portion::Pieces,
            _ => Portion::Whole,
        }
    }

    pub fn gathers(&self) -> bool {
        matches!(self, Self::System(system, _) if system.reads_whole())
    }

    /// How many of the cells name something that would be read, or 0 if they are no header.
    pub fn rate_header(&self, cells: &[String]) -> usize {
        let is_named = |cell: &String| self.filter().is_some_and(|filter| filter.names(cell));
        let is_secret =
            |cell: &String| matches!(Column::named(cell), Some(Column::Key | Column::Digest));
        let known =
            cells.iter().filter(|cell| is_named(cell) || Column::named(cell).is_some()).count();
        if cells.iter().any(|cell| is_secret(cell) || is_named(cell)) {
            known
        } else if cells.len() > 1 && !cells.iter().any(|cell| may_hold_key(cell) && cell.len() > 31)
        {
            usize::from(System::recognise(cells).is_some())
        } else {
            0
        }
    }

    pub fn check_header(&self, headings: &[String]) -> Result<()> {
        for (index, heading) in headings.iter().enumerate() {
            let mut earlier = headings.iter().take(index);
            match (self.filter(), Role::of(heading)) {
                (None, Role::Column(column)) => {
                    ensure!(
                        !earlier.any(|other| Column::named(other) == Some(column)),
                        column.twice()
                    );
                }
                (filter, role)
                    if role != Role::Other
                        || filter.is_some_and(|filter| filter.names(heading)) =>
                {
                    let is_repeat = earlier.any(|other| plain(other) == plain(heading));
                    ensure!(
                        !is_repeat,
                        "{} is given twice: rename or remove one",
                        discreet(heading)
                    );
                }
                _ => {}
            }
        }
        if let Self::System(system, _) = self
            && let Some(column) = system.missing_column(headings)
        {
            bail!(
                "it has no column {column}, which --from {} needs. Export it too, or use --map",
                system.name
            );
        }
        Ok(())
    }
}
