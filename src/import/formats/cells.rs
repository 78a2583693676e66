//! Splits a line of CSV, TSV or a text table into cells.
//!
//! This does not use the `csv` crate, which silently repairs stray quotes and so can change a key.
//! The splitter is strict about quotes and lenient about whitespace.

use super::lines::MAX_ROW_BYTES;

pub struct SplitRow<'a> {
    /// The row's original text, without its line ending.
    pub raw: &'a str,
    pub cells: Result<Vec<String>, &'static str>,
    pub rest: &'a str,
}

const BAD_QUOTES: &str = "a quoted cell is not closed, or has text after its closing quote";

/// Splits off the first row of `text`. The cell at `list_column` may be single-quoted.
///
/// On a quoting error only the first line is consumed, so that later rows are still parsed.
pub fn split(text: &str, delimiter: char, list_column: Option<usize>) -> SplitRow<'_> {
    let is_padding = |character: char| {
        character.is_whitespace() && ![delimiter, '\r', '\n'].contains(&character)
    };
    let mut cells = Vec::new();
    let mut rest = text;
    let (cells, length) = loop {
        rest = rest.trim_start_matches(is_padding);
        let quotes: &[char] = if list_column == Some(cells.len()) { &['"', '\''] } else { &['"'] };
        let cell = match rest.chars().next().filter(|first| quotes.contains(first)) {
            Some(quote) => quoted(rest, quote),
            None => {
                let (cell, after) =
                    rest.split_at(rest.find([delimiter, '\r', '\n']).unwrap_or(rest.len()));
                Some((cell.trim_end().to_owned(), after))
            }
        };
        let cell = cell.map(|(cell, after)| (cell, after.trim_start_matches(is_padding)));
        let Some((cell, after)) = cell
            .filter(|(_, after)| after.is_empty() || after.starts_with([delimiter, '\r', '\n']))
        else {
            break (Err(BAD_QUOTES), text.find(['\r', '\n']).unwrap_or(text.len()));
        };
        cells.push(cell);
        let length = text.len() - after.len();
        match after.strip_prefix(delimiter) {
            Some(next) if length <= MAX_ROW_BYTES => rest = next,
            _ => break (Ok(cells), length),
        }
    };
    let (raw, rest) = text.split_at(length);
    SplitRow { raw, cells, rest }
}

/// Parses the quoted cell at the start of `text`, and returns it with the remaining text. A doubled
/// quote is an escaped quote.
fn quoted(text: &str, quote: char) -> Option<(String, &str)> {
    let mut rest = text.strip_prefix(quote)?;
    let mut cell = String::new();
    loop {
        let (part, after) = rest.split_once(quote)?;
        cell.push_str(part);
        match after.strip_prefix(quote) {
            Some(more) if cell.len() <= MAX_ROW_BYTES => rest = more,
            _ => return Some((cell, after)),
        }
        cell.push(quote);
    }
}

/// Splits off the first line of a text table, as printed by `psql` or `mysql` or written in
/// Markdown. These have no quoting.
pub fn split_text_table(text: &str, delimiter: char, is_boxed: bool) -> SplitRow<'_> {
    let (raw, rest) = text.split_at(text.find(['\r', '\n']).unwrap_or(text.len()));
    let inner = match raw.trim().strip_prefix(delimiter).filter(|_| is_boxed) {
        Some(inner) => inner.strip_suffix(delimiter).unwrap_or(inner),
        None => raw,
    };
    // Markdown escapes a `|` inside a cell, and may wrap a cell in backticks.
    let cell = |cell: &str| {
        let code = cell.trim().strip_prefix('`').and_then(|cell| cell.strip_suffix('`'));
        code.unwrap_or(cell.trim()).replace('\0', "|")
    };
    SplitRow {
        raw,
        cells: Ok(inner.replace("\\|", "\0").split(delimiter).map(cell).collect()),
        rest,
    }
}
