//! Collects what each record turned out to be: a row to go on with, or an entry in the report.

use anyhow::{Result, ensure};

use super::row::{Place, Row};
use super::row_fields::{Fault, NO_KEY};
use super::summary::Report;

const MAX_ROWS: usize = 1_000_000;
const UNCERTAIN: &str = "the key is not ASCII and the file is not UTF-8: save it as UTF-8";

pub struct Read {
    pub rows: Vec<Row>,
    pub report: Report,
    /// A sign that the key column is not the keys.
    pub suspicion: Option<String>,
    /// Records that had no key at all.
    pub keyless: usize,
}

pub struct Collector {
    pub read: Read,
    /// Rows and faults alike.
    pub count: usize,
    /// The first record for which a filter yielded nothing, and how many there were.
    pub dropped: Option<(Place, usize)>,
    last: Place,
    /// Whether the file's encoding was guessed, so that only its ASCII is certain.
    is_guess: bool,
    /// What to do about a row in doubt.
    remedy: &'static str,
}

impl Collector {
    pub fn new(is_guess: bool, remedy: &'static str) -> Self {
        let read =
            Read { rows: Vec::new(), report: Report::default(), suspicion: None, keyless: 0 };
        Self { read, count: 0, dropped: None, last: Place { line: 0, row: None }, is_guess, remedy }
    }

    pub fn keep(&mut self, place: Place, row: Result<Row, Fault>) -> Result<()> {
        self.count += 1;
        // Minified JSON, and a filter, put many rows on one line.
        let is_same_line = self.last.line == place.line;
        let place = Place { row: is_same_line.then(|| self.last.row.unwrap_or(1) + 1), ..place };
        self.last = place;
        ensure!(self.count <= MAX_ROWS, "it has more than the limit of 1,000,000 rows");
        let report = &mut self.read.report;
        match row {
            Ok(row) if self.is_guess && row.secret.key().is_some_and(|key| !key.is_ascii()) => {
                report.fail(place, None, UNCERTAIN);
            }
            Ok(row) => self.read.rows.push(Row { place, ..row }),
            Err(Fault::DeadAnyway) => report.skip(place, None),
            Err(Fault::Doubt(message)) => {
                report.doubt(format!("{place}: {message}. {}", self.remedy));
                report.fail_in_doubt(place, message);
            }
            Err(Fault::Row(message)) => {
                self.read.keyless += usize::from(message == NO_KEY);
                report.fail(place, None, message);
            }
        }
        Ok(())
    }
}
