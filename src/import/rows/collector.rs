//! Collects the result of parsing each record: rows are kept, and errors go into the summary.

use anyhow::{Result, ensure};

use super::row::{Row, RowError, RowLocation};
use super::row_fields::NO_KEY;
use super::summary::ImportSummary;

const MAX_ROWS: usize = 1_000_000;
const NON_ASCII_KEY: &str = "the key is not ASCII and the file is not UTF-8: save it as UTF-8";

/// The result of parsing a file.
pub struct ParsedFile {
    pub rows: Vec<Row>,
    pub summary: ImportSummary,
    /// Evidence that the key column does not contain the real keys.
    pub key_column_warning: Option<String>,
    /// The number of records that had no key.
    pub rows_without_key: usize,
}

pub struct Collector {
    pub parsed: ParsedFile,
    /// The number of results so far, including errors.
    pub count: usize,
    /// The first record for which the filter yielded nothing, and the number of such records.
    pub dropped: Option<(RowLocation, usize)>,
    last: RowLocation,
    /// If the encoding was guessed, only ASCII text is reliable.
    encoding_is_guessed: bool,
    /// The advice to show for an ambiguous row.
    remedy: &'static str,
}

impl Collector {
    pub fn new(encoding_is_guessed: bool, remedy: &'static str) -> Self {
        let parsed = ParsedFile {
            rows: Vec::new(),
            summary: ImportSummary::default(),
            key_column_warning: None,
            rows_without_key: 0,
        };
        Self {
            parsed,
            count: 0,
            dropped: None,
            last: RowLocation { line: 0, row: None },
            encoding_is_guessed,
            remedy,
        }
    }

    pub fn push(&mut self, location: RowLocation, row: Result<Row, RowError>) -> Result<()> {
        self.count += 1;
        // Minified JSON and filters can produce many rows from one line.
        let is_same_line = self.last.line == location.line;
        let location =
            RowLocation { row: is_same_line.then(|| self.last.row.unwrap_or(1) + 1), ..location };
        self.last = location;
        ensure!(self.count <= MAX_ROWS, "the file has more than the limit of 1,000,000 rows");
        let summary = &mut self.parsed.summary;
        match row {
            Ok(row)
                if self.encoding_is_guessed
                    && row.secret.key().is_some_and(|key| !key.is_ascii()) =>
            {
                summary.fail(location, None, NON_ASCII_KEY);
            }
            Ok(row) => self.parsed.rows.push(Row { location, ..row }),
            Err(RowError::InactiveWithoutKey) => summary.skip(location, None),
            Err(RowError::Ambiguous(message)) => {
                summary.reject_file(format!("{location}: {message}. {}", self.remedy));
                summary.fail_ambiguous(location, message);
            }
            Err(RowError::Invalid(message)) => {
                self.parsed.rows_without_key += usize::from(message == NO_KEY);
                summary.fail(location, None, message);
            }
        }
        Ok(())
    }
}
