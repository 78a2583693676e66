//! Reads JSON, JSON Lines and concatenated JSON values.
//!
//! Arrays are parsed one element at a time, which avoids building a large export's whole tree in
//! memory and gives each row a line number.

use std::collections::HashMap;

use anyhow::{Result, bail, ensure};
use serde_json::Value;
use serde_json::value::RawValue;

use super::lines::{LineCounter, check_length, lines};
use super::pagination::{LIST_FIELDS, PageTracker};
use super::sink::{Granularity, RawRecord, RecordSink};
use crate::domain::json::StrictJson;
use crate::import::heuristics::heading::Column;

pub const MAX_DEPTH: usize = 64;
/// A parsed value takes 32 bytes or more however short its text is, so this limits how many are
/// parsed at once.
const MAX_VALUES: usize = 250_000;
/// `--map` needs a whole document, which may have more values if it has this much text for each.
const MIN_BYTES_PER_VALUE: usize = 8;
pub const EMBEDDED_JSON: &str = "starts JSON, but other text comes before it";

/// The text of a JSON value, and its byte offset in the file.
#[derive(Clone, Copy)]
struct JsonSpan<'a> {
    offset: usize,
    text: &'a str,
}

impl<'a> JsonSpan<'a> {
    /// Iterates over the values from `start` up to the first invalid one. Inside an object, this
    /// alternates between names and values.
    fn values_from(self, mut start: usize) -> impl Iterator<Item = JsonSpan<'a>> + Clone {
        std::iter::from_fn(move || {
            let rest =
                self.text.get(start..)?.trim_start_matches([' ', '\t', '\r', '\n', ',', ':']);
            let value =
                serde_json::Deserializer::from_str(rest).into_iter::<&RawValue>().next()?.ok()?;
            let at = self.text.len() - rest.len();
            start = at + value.get().len();
            Some(JsonSpan { offset: self.offset + at, text: value.get() })
        })
    }

    fn parse(self) -> Result<Value, String> {
        match serde_json::from_str(self.text) {
            Ok(StrictJson(value)) => Ok(value),
            Err(error) if error.is_data() => Err("the row has a duplicate field".to_owned()),
            Err(_) => Err("the row is not valid JSON".to_owned()),
        }
    }

    /// If this is a page of an API response, returns the name of the field that lists its rows, and
    /// that list. An object that has a key field of its own is always a row, never a page.
    fn find_list(self) -> Option<(&'static str, JsonSpan<'a>)> {
        if !self.text.starts_with('{') || !LIST_FIELDS.iter().any(|name| self.text.contains(name)) {
            return None;
        }
        let (mut members, mut values) = (HashMap::new(), self.values_from(1));
        while let Some((name, value)) = values.next().zip(values.next()) {
            let name = serde_json::from_str::<String>(name.text).ok()?;
            if Column::named(&name) == Some(Column::Key) && value.text.starts_with('"') {
                return None;
            } else if LIST_FIELDS.contains(&name.as_str()) {
                members.entry(name).or_insert(value);
            }
        }
        LIST_FIELDS.into_iter().find_map(|wanted| {
            let value = members.get(wanted)?;
            let inner = || value.find_list().map(|(_, list)| list).filter(|_| wanted == "data");
            Some((wanted, if value.text.starts_with('[') { *value } else { inner()? }))
        })
    }

    /// The text of this page with `list` emptied.
    fn envelope(self, list: JsonSpan) -> Option<String> {
        let start = list.offset - self.offset;
        Some([self.text.get(..start)?, "[]", self.text.get(start + list.text.len()..)?].concat())
    }
}

/// Checks more than the first character, because a title or a key can also start with a bracket,
/// and a table's header with a quote.
pub fn looks_like_json(text: &str) -> bool {
    let is_string = |(_, line): (usize, &str)| serde_json::from_str::<String>(line).is_ok();
    let is_heading = |(_, line): (usize, &str)| Column::named(line).is_some();
    let mut characters = text.chars().filter(|character| !character.is_whitespace());
    match (characters.next(), characters.next()) {
        (Some('{'), Some('"' | '}')) | (Some('['), Some('{' | '[' | '"' | ']')) => true,
        (Some('"'), _) => {
            lines(text).take(3).all(is_string) && !lines(text).take(3).any(is_heading)
        }
        _ => false,
    }
}

/// Finds JSON that is preceded by other text. Returns the offset of the first line that opens an
/// object or array, provided that the value is valid and nothing follows it on its last line.
pub fn find_embedded(text: &str) -> Option<usize> {
    if looks_like_json(text) {
        return None;
    }
    let (start, rest) = lines(text).find_map(|(offset, line)| {
        let rest = text.get(offset..)?;
        (line.trim_start().starts_with(['{', '[']) && looks_like_json(rest))
            .then_some((offset, rest))
    })?;
    let value = JsonSpan { offset: 0, text: rest }.values_from(0).next()?;
    let after = rest.get(value.offset + value.text.len()..)?;
    after.split(['\r', '\n']).next()?.trim().is_empty().then_some(start)
}

/// Iterates over the bytes that are outside strings.
fn structure(text: &str) -> impl Iterator<Item = u8> {
    let (mut in_string, mut is_escaped) = (false, false);
    text.bytes().filter(move |byte| {
        match byte {
            _ if std::mem::take(&mut is_escaped) => return false,
            b'\\' => is_escaped = true,
            b'"' => in_string = !in_string,
            b'\n' => in_string = false,
            _ => {}
        }
        !in_string
    })
}

fn check_depth(text: &str) -> Result<()> {
    let mut depth = 0_usize;
    for byte in structure(text) {
        match byte {
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        ensure!(
            depth <= MAX_DEPTH,
            "the file is nested deeper than the limit of {MAX_DEPTH} levels"
        );
    }
    Ok(())
}

/// Call this before parsing `text` into a tree.
fn check_value_count(line: u32, text: &str, limit: usize) -> Result<()> {
    let mut values = structure(text).filter(|byte| matches!(byte, b',' | b'[' | b'{'));
    ensure!(
        text.len() <= limit || values.nth(limit).is_none(),
        "the record on line {line} has more than the limit of {limit} values: remove the fields that are not about keys"
    );
    Ok(())
}

struct JsonReader<'a> {
    sink: &'a mut dyn RecordSink,
    lines: LineCounter<'a>,
    pages: PageTracker,
}

pub fn read(text: &str, sink: &mut dyn RecordSink) -> Result<()> {
    check_depth(text)?;
    let mut reader =
        JsonReader { sink, lines: LineCounter::new(text), pages: PageTracker::default() };
    let is_complete_value = |line: &str| {
        serde_json::from_str::<&RawValue>(line).is_ok() && line.starts_with(['{', '"'])
    };
    match serde_json::Deserializer::from_str(text).into_iter::<&RawValue>().find_map(Result::err) {
        None => (JsonSpan { offset: 0, text })
            .values_from(0)
            .try_for_each(|value| reader.top_level(value))?,
        // In JSON Lines, a malformed line is just one invalid row. In any other layout, nothing
        // after a syntax error can be trusted.
        Some(_)
            if !text.trim_start().starts_with('[')
                && lines(text).take(3).any(|(_, line)| is_complete_value(line)) =>
        {
            for (offset, line) in lines(text) {
                let value = JsonSpan { offset, text: line.trim() };
                if is_complete_value(value.text) {
                    reader.top_level(value)?
                } else {
                    reader.emit(value, None)?
                }
            }
        }
        Some(error) => bail!("the file is not valid JSON: {error}"),
    }
    reader.pages.check()
}

impl JsonReader<'_> {
    fn top_level(&mut self, value: JsonSpan) -> Result<()> {
        let granularity = self.sink.granularity();
        let (list_field, list) = match value.find_list() {
            Some((list_field, list)) if self.read_envelope(value, list)? => {
                (Some(list_field), list)
            }
            _ => (None, value),
        };
        if granularity == Granularity::Document || !list.text.starts_with('[') {
            return self.emit(value, None);
        }
        list.values_from(1).try_for_each(|element| self.emit(element, list_field))
    }

    /// Passes on what a page has besides its rows. Returns false if that is malformed.
    fn read_envelope(&mut self, page: JsonSpan, list: JsonSpan) -> Result<bool> {
        let (line, text) = (self.lines.at(page.offset), page.envelope(list).unwrap_or_default());
        check_value_count(line, &text, MAX_VALUES)?;
        let Ok(StrictJson(Value::Object(envelope))) = serde_json::from_str(&text) else {
            return Ok(false);
        };
        drop(text);
        self.pages.add(&envelope, list.values_from(1).count() as u64);
        let envelope = Value::Object(envelope);
        self.sink.on_envelope(&envelope)?;
        if self.sink.granularity() == Granularity::RowsAndEnvelope {
            self.sink.on_record(RawRecord { line, list_field: None, value: Ok(envelope) })?;
        }
        Ok(true)
    }

    fn emit(&mut self, value: JsonSpan, list_field: Option<&'static str>) -> Result<()> {
        let line = self.lines.at(value.offset);
        match self.sink.granularity() {
            Granularity::Rows => check_length(line, value.text)?,
            Granularity::RowsAndEnvelope => check_value_count(line, value.text, MAX_VALUES)?,
            Granularity::Document => {
                let limit = MAX_VALUES.max(value.text.len() / MIN_BYTES_PER_VALUE);
                check_value_count(line, value.text, limit)?
            }
        }
        self.sink.on_record(RawRecord { line, list_field, value: value.parse() })
    }
}
