//! One key a line. Nothing here says that the lines are keys, so every line has to bear that out.

use std::collections::HashSet;

use anyhow::{Result, bail};

use super::json::{BURIED, looks_like_json};
use super::sink::{Format, Lines, Portion, Record, Sink, check_length, lines};
use crate::import::heuristics::key_shape::{Bounds, is_wide_alphabet, may_hold_key, oddity};

const NO_HEADER: &str = "no header names a key, api_key or value column. Export it as CSV with a header, \
                         or say what it is with --from or --map";
const MAYBE_COMMENT: &str = "the line may be a comment or a key: remove it, or import it from JSON";

enum Line {
    Content,
    Comment,
    Either,
}

/// Keys can start with a comment's mark too. Such a key is as long as the others.
fn classify(line: &str, lengths: &HashSet<usize>, has_symbols: bool) -> Line {
    let Some(rest) = ["#", "//", "--", ";"].iter().find_map(|mark| line.strip_prefix(mark)) else {
        return Line::Content;
    };
    // A longer run of dashes is no comment, but the edge of something else.
    if line.starts_with("---") && !may_hold_key(line) {
        return Line::Content;
    }
    let could_be_key = has_symbols || !line.starts_with(['#', ';']);
    if !could_be_key || rest.contains(char::is_whitespace) || !may_hold_key(rest) {
        return Line::Comment;
    }
    match (lengths.contains(&line.len()), lengths.contains(&rest.len())) {
        (true, false) => Line::Content,
        (false, true) => Line::Comment,
        _ => Line::Either,
    }
}

pub fn read(text: &str, sink: &mut dyn Sink) -> Result<()> {
    sink.begin(Format::List, &[])?;
    let all = || lines(text).map(|(offset, line)| (offset, line.trim()));
    let unmarked =
        || all().map(|(_, line)| line).filter(|line| !line.starts_with(['#', '/', '-', ';']));
    let lengths: HashSet<usize> = unmarked().map(str::len).collect();
    let has_symbols = is_wide_alphabet(unmarked().take(100));
    // A filter is there to make sense of whatever the lines are.
    let is_checked = sink.portion() == Portion::Rows;
    if is_checked {
        let starts_json = |line: &str| {
            (looks_like_json(line) && !line.starts_with('"')) || ["{", "["].contains(&line)
        };
        if let Some((offset, _)) = all().find(|(_, line)| starts_json(line)) {
            bail!("line {} {BURIED}", Lines::new(text).at(offset));
        }
        check_start(unmarked().take(3).collect(), has_symbols)?;
    }

    let (mut numbers, mut comments) = (Lines::new(text), 0);
    for (offset, content) in all() {
        let line = numbers.at(offset);
        check_length(line, content)?;
        let value = match classify(content, &lengths, has_symbols) {
            Line::Comment => {
                comments += 1;
                continue;
            }
            Line::Either => Err(MAYBE_COMMENT.to_owned()),
            Line::Content => Ok(content.into()),
        };
        // A key with litter around it fails alone. Text with no key in it belongs to another format.
        let is_other_text =
            !has_symbols && !may_hold_key(content) && oddity(content, Bounds::Line).is_some();
        if is_checked && is_other_text {
            bail!("line {line} is other text, so this is not a list of keys, and {NO_HEADER}");
        }
        sink.take(Record { line, under: None, value })?;
    }
    if comments > 0 {
        sink.note(format!("lines that are commented out, and ignored: {comments}"));
    }
    Ok(())
}

fn check_start(start: Vec<&str>, has_symbols: bool) -> Result<()> {
    let is_table = |delimiter| start.len() > 1 && start.iter().all(|line| line.contains(delimiter));
    if !has_symbols && [',', ';', '\t'].into_iter().any(is_table) {
        bail!("it looks like a table, but {NO_HEADER}");
    }
    if let [first, second, ..] = *start
        && !may_hold_key(first)
        && may_hold_key(second)
    {
        bail!("its first line looks like a heading, but {NO_HEADER}");
    }
    Ok(())
}
