//! Helpers shared by the CLI tests.

/// Splits `output` into lines, and collapses each run of whitespace to one space.
pub fn collapse_spaces(output: &str) -> Vec<String> {
    output.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect()
}
