//! Reads a plain list with one key per line.
//!
//! This is the fallback format, and no header confirms that the lines are keys, so each line is
//! checked.

use std::collections::HashSet;

use anyhow::{Result, bail};

use super::json::{EMBEDDED_JSON, looks_like_json};
use super::lines::{LineCounter, check_length, lines};
use super::sink::{FileFormat, Granularity, RawRecord, RecordSink};
use crate::import::heuristics::key_shape::{
    KeyContext, anomaly, is_wide_alphabet, may_contain_key,
};

const NO_HEADER: &str = "no header names a key, api_key or value column. Export it as CSV with a header, \
                         or specify its format with --from or --map";
const MAYBE_COMMENT: &str = "the line may be a comment or a key: remove it, or import it from JSON";

enum LineKind {
    Content,
    Comment,
    Ambiguous,
}

/// A key can also start with a comment marker. It is recognised by having the same length as other
/// keys in the file.
fn classify(line: &str, lengths: &HashSet<usize>, has_symbols: bool) -> LineKind {
    let Some(rest) = ["#", "//", "--", ";"].iter().find_map(|marker| line.strip_prefix(marker))
    else {
        return LineKind::Content;
    };
    // Three or more dashes are not a comment but a delimiter of another format, such as PEM.
    if line.starts_with("---") && !may_contain_key(line) {
        return LineKind::Content;
    }
    let could_be_key = has_symbols || !line.starts_with(['#', ';']);
    if !could_be_key || rest.contains(char::is_whitespace) || !may_contain_key(rest) {
        return LineKind::Comment;
    }
    match (lengths.contains(&line.len()), lengths.contains(&rest.len())) {
        (true, false) => LineKind::Content,
        (false, true) => LineKind::Comment,
        _ => LineKind::Ambiguous,
    }
}

pub fn read(text: &str, sink: &mut dyn RecordSink) -> Result<()> {
    sink.on_start(FileFormat::List, &[])?;
    let all = || lines(text).map(|(offset, line)| (offset, line.trim()));
    let uncommented =
        || all().map(|(_, line)| line).filter(|line| !line.starts_with(['#', '/', '-', ';']));
    let lengths: HashSet<usize> = uncommented().map(str::len).collect();
    let has_symbols = is_wide_alphabet(uncommented().take(100));
    // With a filter, the lines may be anything that the filter can parse.
    let validate = sink.granularity() == Granularity::Rows;
    if validate {
        let starts_json = |line: &str| {
            (looks_like_json(line) && !line.starts_with('"')) || ["{", "["].contains(&line)
        };
        if let Some((offset, _)) = all().find(|(_, line)| starts_json(line)) {
            bail!("line {} {EMBEDDED_JSON}", LineCounter::new(text).at(offset));
        }
        check_start(uncommented().take(3).collect(), has_symbols)?;
    }

    let (mut numbers, mut comments) = (LineCounter::new(text), 0);
    for (offset, content) in all() {
        let line = numbers.at(offset);
        check_length(line, content)?;
        let value = match classify(content, &lengths, has_symbols) {
            LineKind::Comment => {
                comments += 1;
                continue;
            }
            LineKind::Ambiguous => Err(MAYBE_COMMENT.to_owned()),
            LineKind::Content => Ok(content.into()),
        };
        // A key with stray text around it fails only its own row. A line with nothing like a key
        // suggests that the file is in another format.
        let is_other_text = !has_symbols
            && !may_contain_key(content)
            && anomaly(content, KeyContext::Line).is_some();
        if validate && is_other_text {
            bail!("line {line} is not a key, so the file is not a list of keys, and {NO_HEADER}");
        }
        sink.on_record(RawRecord { line, list_field: None, value })?;
    }
    if comments > 0 {
        sink.add_note(format!("commented-out lines ignored: {comments}"));
    }
    Ok(())
}

/// Rejects a file whose first lines look like a table with no recognised header.
fn check_start(start: Vec<&str>, has_symbols: bool) -> Result<()> {
    let is_table = |delimiter| start.len() > 1 && start.iter().all(|line| line.contains(delimiter));
    if !has_symbols && [',', ';', '\t'].into_iter().any(is_table) {
        bail!("the file looks like a table, but {NO_HEADER}");
    }
    if let [first, second, ..] = *start
        && !may_contain_key(first)
        && may_contain_key(second)
    {
        bail!("the first line looks like a heading, but {NO_HEADER}");
    }
    Ok(())
}
