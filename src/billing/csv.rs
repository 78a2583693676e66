//! Renders CSV. Labels can be customer-controlled and the file will be opened in a
//! spreadsheet, so cells are escaped against formula injection.

use crate::domain::text::escape_control;

/// Leading characters that make a spreadsheet evaluate a cell, including the full-width forms that
/// some accept. The apostrophe is listed so that `'=a` and `=a` stay distinct after escaping.
const FORMULA_PREFIXES: [char; 9] = ['=', '+', '-', '@', '＝', '＋', '－', '＠', '\''];

/// One line. `values` are Keyward's own, such as amounts, whose minus sign must stay as it is.
pub fn line(labels: &[String], values: impl IntoIterator<Item = String>) -> String {
    Vec::from_iter(labels.iter().map(|label| escape_cell(label)).chain(values)).join(",")
}

/// Prefixes an apostrophe to anything that looks like a formula, and quotes the cell if needed. In
/// locales with a decimal comma, spreadsheets split on semicolons, so text after one is escaped
/// too.
fn escape_cell(text: &str) -> String {
    let as_text = |part: &str| {
        let start = part
            .trim_start_matches(|character: char| character.is_whitespace() || character == '"');
        if start.starts_with(FORMULA_PREFIXES) { format!("'{part}") } else { part.to_owned() }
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
    fn cells_are_escaped_against_formula_and_delimiter_injection() {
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
            assert_eq!(escape_cell(text), expected);
        }
    }
}
