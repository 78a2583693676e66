//! Reads the rows of a table, skipping separators and footers and detecting misaligned cells.

use anyhow::{Result, bail, ensure};

use super::cells::SplitRow;
use super::header::{TableHeader, TableLayout, is_separator_line};
use super::lines::{LineCounter, check_length, lines};
use super::sink::{FileFormat, RawRecord, RecordSink};
use crate::import::heuristics::heading::{Column, normalise};
use crate::import::heuristics::key_shape::{KeyContext, anomaly, may_contain_key};

pub fn read(text: &str, header: &TableHeader, sink: &mut dyn RecordSink) -> Result<()> {
    let mut numbers = LineCounter::new(text);
    let number = numbers.at(header.start);
    let table = TableReader::new(header);
    let above = || lines(text.get(..header.start).unwrap_or_default()).map(|(_, line)| line);
    if above().any(|line| table.looks_like_row(line)) {
        bail!("the header is on line {number}, below rows of keys: move it to the top");
    }
    if !above().all(is_separator_line) {
        sink.add_note(format!("the header is on line {number}, so the lines above it are ignored"));
    }
    sink.on_start(FileFormat::Table, &header.headings)?;

    let (mut rest, mut rows) = (text.get(header.end..).unwrap_or_default(), 0);
    loop {
        rest = rest.trim_start_matches(['\r', '\n']);
        if rest.is_empty() {
            return Ok(());
        }
        let line = numbers.at(text.len() - rest.len());
        let SplitRow { raw, cells, rest: below } = header.split(rest);
        rest = below;
        check_length(line, raw)?;
        if let Some(counted) = footer_count(raw) {
            let found = std::mem::take(&mut rows);
            ensure!(
                found >= counted,
                "the footer on line {line} reports {counted} rows, but only {found} precede it"
            );
            continue;
        }
        match &cells {
            _ if is_separator_line(raw) || raw.starts_with("```") || raw.starts_with("Time: ") => {
                continue;
            }
            Ok(cells) if table.is_blank_or_header(cells) => continue,
            Ok(cells) if table.is_other_header(cells, sink) => {
                bail!("line {line} is a header with different columns: split the file");
            }
            _ => rows += 1,
        }
        match cells.map_err(str::to_owned).and_then(|cells| table.align(raw, cells, below)) {
            Ok(cells) => sink.on_cells(line, cells)?,
            Err(reason) => {
                sink.on_record(RawRecord { line, list_field: None, value: Err(reason) })?
            }
        }
    }
}

/// Parses the row count from a footer: `(5 rows)` in any language, or `5 rows in set (0.00 sec)`.
fn footer_count(line: &str) -> Option<usize> {
    let line = line.trim();
    let bracketed = line.strip_prefix('(').and_then(|inner| inner.strip_suffix(')'));
    let (count, words) = bracketed.unwrap_or(line).split_once(' ')?;
    let is_footer = (bracketed.is_some() && words.chars().all(char::is_alphabetic))
        || words.starts_with("rows in set")
        || words.starts_with("row in set");
    count.parse().ok().filter(|_| is_footer)
}

struct TableReader<'a> {
    header: &'a TableHeader,
    normalised_headings: Vec<String>,
    key_column: Option<usize>,
}

impl<'a> TableReader<'a> {
    fn new(header: &'a TableHeader) -> Self {
        let headings = header.headings.iter();
        let key_column =
            headings.clone().position(|heading| Column::named(heading) == Some(Column::Key));
        Self {
            header,
            normalised_headings: headings.map(|heading| normalise(heading)).collect(),
            key_column,
        }
    }

    fn has_key(&self, cells: &[String]) -> bool {
        let is_key =
            |cell: &String| may_contain_key(cell) && anomaly(cell, KeyContext::Cell).is_none();
        self.key_column
            .map_or_else(|| cells.iter().any(is_key), |at| cells.get(at).is_some_and(is_key))
    }

    fn looks_like_row(&self, line: &str) -> bool {
        let cells = self.header.split(line).cells.unwrap_or_default();
        cells.len() == self.normalised_headings.len() && self.has_key(&cells)
    }

    fn is_other_header(&self, cells: &[String], sink: &dyn RecordSink) -> bool {
        !self.has_key(cells) && sink.score_header(cells) > 1
    }

    /// Whether the row is empty, or repeats the header, as it does in concatenated exports.
    fn is_blank_or_header(&self, cells: &[String]) -> bool {
        cells.iter().all(|cell| cell.trim().is_empty())
            || cells
                .iter()
                .map(|cell| normalise(cell))
                .eq(self.normalised_headings.iter().map(String::as_str))
    }

    /// Checks that the cells line up with the headings. `below` is the rest of the file.
    fn check_shape(&self, raw: &str, cells: &[String], below: &str) -> Result<(), String> {
        if lines(raw).skip(1).any(|(_, line)| self.looks_like_row(line)) {
            return Err("an unclosed quote extends over the following rows".to_owned());
        }
        let found = cells.len();
        if self.header.layout != TableLayout::Delimited {
            let expected = self.normalised_headings.len();
            let mismatch = || {
                format!("the row has {found} cells but the header has {expected}: export it as CSV")
            };
            return if found == expected { Ok(()) } else { Err(mismatch()) };
        }
        // A cell beyond the last heading means that an unquoted delimiter has shifted the row.
        let last_heading = self.normalised_headings.iter().rposition(|heading| !heading.is_empty());
        let expected = last_heading.map_or(0, |last| last + 1);
        if cells.iter().skip(expected).any(|cell| !cell.is_empty()) {
            let advice = "quote any cell that contains the delimiter";
            return Err(format!(
                "the row has {found} cells but the header has {expected}: {advice}"
            ));
        }
        // Editors drop trailing empty cells, so a short row is not an error by itself.
        let is_remainder = |next: Vec<String>| {
            found + next.len() - 1 <= expected
                && !self.is_blank_or_header(&next)
                && !self.has_key(&next)
        };
        let next = || self.header.split(below.trim_start_matches(['\r', '\n'])).cells;
        if found < expected && (below.is_empty() || next().is_ok_and(is_remainder)) {
            let hint = "it may be truncated or split over two lines";
            return Err(format!("the row ends after {found} of {expected} cells: {hint}"));
        }
        Ok(())
    }

    /// Validates the row, and pads or trims it to exactly one cell per heading.
    fn align(&self, raw: &str, mut cells: Vec<String>, below: &str) -> Result<Vec<String>, String> {
        self.check_shape(raw, &cells, below)?;
        cells.resize(self.header.headings.len(), String::new());
        Ok(cells)
    }
}
