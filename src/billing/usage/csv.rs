//! A statement as CSV. Customers may choose its texts, and someone will open it in a spreadsheet.

use super::statement::{SUM_FIELDS, Statement};
use crate::domain::text::escape_control;

/// What makes a spreadsheet run a cell, with the full-width forms that some accept too. The
/// apostrophe is here so that `'=a` and `=a` stay different once they are marked.
const FORMULA_STARTS: [char; 9] = ['=', '+', '-', '@', '＝', '＋', '－', '＠', '\''];

pub fn lines(statement: &Statement) -> Vec<String> {
    let header = statement.by.iter().map(|dimension| dimension.field()).chain(SUM_FIELDS);
    let rows = statement.lines.iter().map(|(labels, sums)| {
        let cells = labels.iter().map(|label| cell(label)).chain(sums.iter().map(u128::to_string));
        Vec::from_iter(cells).join(",")
    });
    std::iter::once(Vec::from_iter(header).join(",")).chain(rows).collect()
}

/// An apostrophe marks what looks like a formula as text. Where the decimal mark is a comma,
/// spreadsheets split lines at semicolons, so what follows one may begin a cell too.
fn cell(text: &str) -> String {
    let as_text = |part: &str| {
        let start = part.trim_start_matches(|mark: char| mark.is_whitespace() || mark == '"');
        if start.starts_with(FORMULA_STARTS) { format!("'{part}") } else { part.to_owned() }
    };
    let text = Vec::from_iter(escape_control(text).split(';').map(as_text)).join(";");
    if text.contains([',', '"', ';', ' ']) {
        format!("\"{}\"", text.replace('"', "\"\""))
    } else {
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_cell_can_run_as_a_formula_or_leave_its_place() {
        let cases = [
            ("lab/model-2", "lab/model-2"),
            ("=1+1", "'=1+1"),
            ("+1", "'+1"),
            ("-1", "'-1"),
            ("@SUM(A1)", "'@SUM(A1)"),
            ("＝1", "'＝1"),
            ("'=1", "''=1"),
            (" =1", r#""' =1""#),
            ("\t=1", r"\u0009=1"),
            ("a\r\n=1", r"a\u000d\u000a=1"),
            ("a;=1", r#""a;'=1""#),
            (r#"a;"=1"#, r#""a;'""=1""#),
            (r#"a",=1"#, r#""a"",=1""#),
        ];
        for (text, expected) in cases {
            assert_eq!(cell(text), expected);
        }
    }
}
