//! The rows below a table's header.

use anyhow::{Result, bail, ensure};

use super::cells::Split;
use super::header::{Header, Layout, is_rule};
use super::sink::{Format, Lines, Record, Sink, check_length, lines};
use crate::import::heuristics::heading::{Column, plain};
use crate::import::heuristics::key_shape::{Bounds, may_hold_key, oddity};

pub fn read(text: &str, header: &Header, sink: &mut dyn Sink) -> Result<()> {
    let mut numbers = Lines::new(text);
    let number = numbers.at(header.start);
    let table = Table::new(header);
    let above = || lines(text.get(..header.start).unwrap_or_default()).map(|(_, line)| line);
    if above().any(|line| table.looks_like_row(line)) {
        bail!("the header is on line {number}, below rows of keys: move it to the top");
    }
    if !above().all(is_rule) {
        sink.note(format!("the header is on line {number}, and what is above it is ignored"));
    }
    sink.begin(Format::Table, &header.headings)?;

    let (mut rest, mut rows) = (text.get(header.end..).unwrap_or_default(), 0);
    loop {
        rest = rest.trim_start_matches(['\r', '\n']);
        if rest.is_empty() {
            return Ok(());
        }
        let line = numbers.at(text.len() - rest.len());
        let Split { raw, cells, rest: below } = header.split(rest);
        rest = below;
        check_length(line, raw)?;
        if let Some(counted) = footer_count(raw) {
            let found = std::mem::take(&mut rows);
            ensure!(
                found >= counted,
                "line {line} counts {counted} rows, but {found} are above it"
            );
            continue;
        }
        match &cells {
            _ if is_rule(raw) || raw.starts_with("```") || raw.starts_with("Time: ") => continue,
            Ok(cells) if table.is_filler(cells) => continue,
            Ok(cells) if table.is_other_header(cells, sink) => {
                bail!("line {line} is a header with other columns: split the file");
            }
            _ => rows += 1,
        }
        match cells.map_err(str::to_owned).and_then(|cells| table.fit(raw, cells, below)) {
            Ok(cells) => sink.take_cells(line, cells)?,
            Err(damage) => sink.take(Record { line, under: None, value: Err(damage) })?,
        }
    }
}

/// The number in `(5 rows)`, in any language, or in `5 rows in set (0.00 sec)`.
fn footer_count(line: &str) -> Option<usize> {
    let line = line.trim();
    let bracketed = line.strip_prefix('(').and_then(|inner| inner.strip_suffix(')'));
    let (count, words) = bracketed.unwrap_or(line).split_once(' ')?;
    let is_footer = (bracketed.is_some() && words.chars().all(char::is_alphabetic))
        || words.starts_with("rows in set")
        || words.starts_with("row in set");
    count.parse().ok().filter(|_| is_footer)
}

struct Table<'a> {
    header: &'a Header,
    plain_headings: Vec<String>,
    key_column: Option<usize>,
}

impl<'a> Table<'a> {
    fn new(header: &'a Header) -> Self {
        let headings = header.headings.iter();
        let key_column =
            headings.clone().position(|heading| Column::named(heading) == Some(Column::Key));
        Self {
            header,
            plain_headings: headings.map(|heading| plain(heading)).collect(),
            key_column,
        }
    }

    fn has_key(&self, cells: &[String]) -> bool {
        let is_key = |cell: &String| may_hold_key(cell) && oddity(cell, Bounds::Cell).is_none();
        self.key_column
            .map_or_else(|| cells.iter().any(is_key), |at| cells.get(at).is_some_and(is_key))
    }

    fn looks_like_row(&self, line: &str) -> bool {
        let cells = self.header.split(line).cells.unwrap_or_default();
        cells.len() == self.plain_headings.len() && self.has_key(&cells)
    }

    fn is_other_header(&self, cells: &[String], sink: &dyn Sink) -> bool {
        !self.has_key(cells) && sink.rate_header(cells) > 1
    }

    /// An empty row, or the header again where exports were joined.
    fn is_filler(&self, cells: &[String]) -> bool {
        cells.iter().all(|cell| cell.trim().is_empty())
            || cells
                .iter()
                .map(|cell| plain(cell))
                .eq(self.plain_headings.iter().map(String::as_str))
    }

    /// Whether the row's cells are surely under the right headings. `below` is the rest of the file.
    fn check_shape(&self, raw: &str, cells: &[String], below: &str) -> Result<(), String> {
        if lines(raw).skip(1).any(|(_, line)| self.looks_like_row(line)) {
            return Err("a quote that is left open takes in the rows below".to_owned());
        }
        let found = cells.len();
        if self.header.layout != Layout::Delimited {
            let headed = self.plain_headings.len();
            let mismatch =
                || format!("the row has {found} cells and the header {headed}: export it as CSV");
            return if found == headed { Ok(()) } else { Err(mismatch()) };
        }
        // A cell under no heading means that a delimiter inside some value has shifted the rest.
        let last_heading = self.plain_headings.iter().rposition(|heading| !heading.is_empty());
        let headed = last_heading.map_or(0, |last| last + 1);
        if cells.iter().skip(headed).any(|cell| !cell.is_empty()) {
            let advice = "put quotes around a cell that holds the delimiter";
            return Err(format!("the row has {found} cells and the header {headed}: {advice}"));
        }
        // Editors drop empty cells from a row's end, so a short row alone is no sign of damage.
        let is_remainder = |next: Vec<String>| {
            found + next.len() - 1 <= headed && !self.is_filler(&next) && !self.has_key(&next)
        };
        let next = || self.header.split(below.trim_start_matches(['\r', '\n'])).cells;
        if found < headed && (below.is_empty() || next().is_ok_and(is_remainder)) {
            let question = "is it cut short, or broken over two lines?";
            return Err(format!("the row ends after {found} of {headed} cells: {question}"));
        }
        Ok(())
    }

    /// Exactly one cell for each heading.
    fn fit(&self, raw: &str, mut cells: Vec<String>, below: &str) -> Result<Vec<String>, String> {
        self.check_shape(raw, &cells, below)?;
        cells.resize(self.header.headings.len(), String::new());
        Ok(cells)
    }
}
