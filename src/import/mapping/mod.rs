//! Maps records to rows, either by their headings or through a jq filter.

mod builtins;
mod field_names;
pub mod filter;
pub mod input;
pub mod systems;

use anyhow::{Result, bail, ensure};

use self::filter::{FilterFlags, JqFilter};
use self::systems::SourceSystem;
use crate::import::formats::sink::Granularity;
use crate::import::heuristics::heading::{Column, HeadingRole, normalise};
use crate::import::heuristics::key_shape::{may_contain_key, redact};

pub enum Mapping {
    /// No filter: fields are recognised by their headings.
    Headings,
    /// `--from`: a known system's filter.
    SourceSystem(&'static SourceSystem, JqFilter),
    /// `--map`: the user's filter.
    Custom(JqFilter),
}

impl Mapping {
    pub fn from_system(system: &'static SourceSystem, flags: FilterFlags) -> Result<Self> {
        Ok(Self::SourceSystem(system, JqFilter::compile(system.filter, flags)?))
    }

    pub fn filter(&self) -> Option<&JqFilter> {
        match self {
            Self::Headings => None,
            Self::SourceSystem(_, filter) | Self::Custom(filter) => Some(filter),
        }
    }

    /// The advice to show for an ambiguous row.
    pub fn remedy(&self) -> &'static str {
        match self {
            Self::Headings => "Specify how to read the file with --from or --map",
            Self::SourceSystem(..) => "If --from is correct, fix the export or read it with --map",
            Self::Custom(_) => "Change the --map filter to handle this row",
        }
    }

    pub fn granularity(&self) -> Granularity {
        match self {
            Self::Headings => Granularity::Rows,
            Self::SourceSystem(system, _) if !system.needs_slurp() => Granularity::RowsAndEnvelope,
            _ => Granularity::Document,
        }
    }

    pub fn needs_slurp(&self) -> bool {
        matches!(self, Self::SourceSystem(system, _) if system.needs_slurp())
    }

    /// Scores a candidate header by how many of its cells name a field that would be read. Returns
    /// 0 if the cells are not a header.
    pub fn score_header(&self, cells: &[String]) -> usize {
        let is_named = |cell: &String| self.filter().is_some_and(|filter| filter.reads_field(cell));
        let is_secret =
            |cell: &String| matches!(Column::named(cell), Some(Column::Key | Column::Digest));
        let known =
            cells.iter().filter(|cell| is_named(cell) || Column::named(cell).is_some()).count();
        if cells.iter().any(|cell| is_secret(cell) || is_named(cell)) {
            known
        } else if cells.len() > 1
            && !cells.iter().any(|cell| may_contain_key(cell) && cell.len() > 31)
        {
            usize::from(SourceSystem::detect(cells).is_some())
        } else {
            0
        }
    }

    /// Rejects a header that repeats a significant column or lacks a required one.
    pub fn check_header(&self, headings: &[String]) -> Result<()> {
        for (index, heading) in headings.iter().enumerate() {
            let mut earlier = headings.iter().take(index);
            match (self.filter(), HeadingRole::of(heading)) {
                (None, HeadingRole::Column(column)) => {
                    ensure!(
                        !earlier.any(|other| Column::named(other) == Some(column)),
                        column.duplicate_message()
                    );
                }
                (filter, role)
                    if role != HeadingRole::Other
                        || filter.is_some_and(|filter| filter.reads_field(heading)) =>
                {
                    let is_repeat = earlier.any(|other| normalise(other) == normalise(heading));
                    ensure!(!is_repeat, "{} appears twice: rename or remove one", redact(heading));
                }
                _ => {}
            }
        }
        if let Self::SourceSystem(system, _) = self
            && let Some(column) = system.missing_column(headings)
        {
            bail!(
                "the file has no column {column}, which --from {} requires. Add it to the export, or use --map",
                system.name
            );
        }
        Ok(())
    }
}
