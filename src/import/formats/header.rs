//! Finds a table's header line, and detects the delimiter and layout from it.

use super::cells::{self, SplitRow};
use super::lines::{MAX_ROW_BYTES, lines};
use super::sink::RecordSink;
use crate::import::heuristics::heading::normalise;

const DELIMITERS: [char; 5] = [',', '\t', ';', '|', '│'];
/// A title or preamble may come before the header.
const MAX_HEADER_SEARCH_LINES: usize = 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TableLayout {
    /// CSV, TSV and similar.
    Delimited,
    /// A separator line below the header, as `psql` prints.
    Underlined,
    /// A separator line, and a `|` at both ends of each row, as in `mysql` output and Markdown.
    Boxed,
}

pub struct TableHeader {
    /// The byte offsets of the header line.
    pub start: usize,
    pub end: usize,
    pub headings: Vec<String>,
    pub layout: TableLayout,
    delimiter: char,
    /// The column in which API Gateway writes a list of usage plans as `'a,b'`.
    list_column: Option<usize>,
}

pub fn is_separator_line(line: &str) -> bool {
    let is_drawing = |character: char| {
        "-+|:= ".contains(character) || ('\u{2500}'..='\u{257f}').contains(&character)
    };
    line.chars().all(is_drawing) && line.contains(['-', '─'])
}

impl TableHeader {
    /// Returns the line near the top of `text` that `sink` scores highest. The earliest wins a tie.
    pub fn find(text: &str, sink: &dyn RecordSink) -> Option<Self> {
        let mut best: Option<((usize, usize), Self)> = None;
        let mut candidates = lines(text).take(MAX_HEADER_SEARCH_LINES + 1).peekable();
        while let Some((start, line)) = candidates.next() {
            let is_underlined = candidates.peek().is_some_and(|(_, next)| is_separator_line(next));
            for delimiter in DELIMITERS.into_iter().filter(|_| line.len() <= MAX_ROW_BYTES) {
                let Some(header) = Self::parse(start, line, delimiter, is_underlined) else {
                    continue;
                };
                let score = (sink.score_header(&header.headings), header.headings.len());
                if score.0 > 0 && best.as_ref().is_none_or(|(highest, _)| score > *highest) {
                    best = Some((score, header));
                }
            }
        }
        best.map(|(_, header)| header)
    }

    fn parse(start: usize, line: &str, delimiter: char, is_underlined: bool) -> Option<Self> {
        let is_bar = matches!(delimiter, '|' | '│');
        let layout = match (is_underlined, is_bar) {
            (true, true) if line.trim_start().starts_with(delimiter) => TableLayout::Boxed,
            (true, true) => TableLayout::Underlined,
            // A single-column text table is matched when `|` is tried as the delimiter.
            (true, false) if !line.contains(delimiter) => return None,
            _ => TableLayout::Delimited,
        };
        let end = start + line.len();
        let mut header =
            Self { start, end, headings: Vec::new(), layout, delimiter, list_column: None };
        header.headings =
            header.split(line).cells.ok()?.iter().map(|cell| cell.trim().to_owned()).collect();
        header.list_column =
            header.headings.iter().position(|heading| normalise(heading) == "usageplanids");
        Some(header)
    }

    /// Splits off the first row of `text`.
    pub fn split<'t>(&self, text: &'t str) -> SplitRow<'t> {
        match self.layout {
            TableLayout::Delimited => cells::split(text, self.delimiter, self.list_column),
            layout => cells::split_text_table(text, self.delimiter, layout == TableLayout::Boxed),
        }
    }
}
