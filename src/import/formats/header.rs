//! Finds a table's header, which also says how the table is laid out.

use super::cells::{self, Split};
use super::sink::{MAX_ROW_BYTES, Sink, lines};
use crate::import::heuristics::heading::plain;

const DELIMITERS: [char; 5] = [',', '\t', ';', '|', '│'];
/// How far down a title can push the header.
const SEARCHED_LINES: usize = 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Layout {
    /// CSV and its kin.
    Delimited,
    /// With a rule below the header, as `psql` prints it.
    Ruled,
    /// With bars at both ends too, as `mysql` and Markdown have it.
    Boxed,
}

pub struct Header {
    /// Where its line starts and ends.
    pub start: usize,
    pub end: usize,
    pub headings: Vec<String>,
    pub layout: Layout,
    delimiter: char,
    /// API Gateway writes a list of usage plans as 'a,b'.
    list_column: Option<usize>,
}

pub fn is_rule(line: &str) -> bool {
    let is_drawing =
        |mark: char| "-+|:= ".contains(mark) || ('\u{2500}'..='\u{257f}').contains(&mark);
    line.chars().all(is_drawing) && line.contains(['-', '─'])
}

impl Header {
    /// The line, among the first, that `sink` rates highest. The earlier wins a tie.
    pub fn find(text: &str, sink: &dyn Sink) -> Option<Self> {
        let mut best: Option<((usize, usize), Self)> = None;
        let mut candidates = lines(text).take(SEARCHED_LINES + 1).peekable();
        while let Some((start, line)) = candidates.next() {
            let is_ruled = candidates.peek().is_some_and(|(_, next)| is_rule(next));
            for delimiter in DELIMITERS.into_iter().filter(|_| line.len() <= MAX_ROW_BYTES) {
                let Some(header) = Self::parse(start, line, delimiter, is_ruled) else { continue };
                let rating = (sink.rate_header(&header.headings), header.headings.len());
                if rating.0 > 0 && best.as_ref().is_none_or(|(highest, _)| rating > *highest) {
                    best = Some((rating, header));
                }
            }
        }
        best.map(|(_, header)| header)
    }

    fn parse(start: usize, line: &str, delimiter: char, is_ruled: bool) -> Option<Self> {
        let is_bar = matches!(delimiter, '|' | '│');
        let layout = match (is_ruled, is_bar) {
            (true, true) if line.trim_start().starts_with(delimiter) => Layout::Boxed,
            (true, true) => Layout::Ruled,
            // A single drawn column is found under a bar instead.
            (true, false) if !line.contains(delimiter) => return None,
            _ => Layout::Delimited,
        };
        let end = start + line.len();
        let mut header =
            Self { start, end, headings: Vec::new(), layout, delimiter, list_column: None };
        header.headings =
            header.split(line).cells.ok()?.iter().map(|cell| cell.trim().to_owned()).collect();
        header.list_column =
            header.headings.iter().position(|heading| plain(heading) == "usageplanids");
        Some(header)
    }

    /// The first row of `text`.
    pub fn split<'t>(&self, text: &'t str) -> Split<'t> {
        match self.layout {
            Layout::Delimited => cells::split(text, self.delimiter, self.list_column),
            layout => cells::split_drawn(text, self.delimiter, layout == Layout::Boxed),
        }
    }
}
