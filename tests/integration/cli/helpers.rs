/// The lines of `output`, with single spaces between their columns.
pub fn collapse_spaces(output: &str) -> Vec<String> {
    output.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect()
}
