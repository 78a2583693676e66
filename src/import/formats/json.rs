//! JSON: one value after another. A list is read an element at a time, which keeps a large export
//! out of memory and gives each row its line.

use anyhow::{Result, bail, ensure};
use serde_json::value::RawValue;
use serde_json::{Map, Value};

use super::pagination::{LIST_FIELDS, Pagination};
use super::sink::{Granularity, LineCounter, RawRecord, RecordSink, check_length, lines};
use crate::domain::unambiguous::Unambiguous;
use crate::import::heuristics::heading::Column;

pub const MAX_DEPTH: usize = 64;
pub const EMBEDDED_JSON: &str = "starts JSON, but other text comes before it";

/// A value's text, and where it starts in the file.
#[derive(Clone, Copy)]
struct JsonSpan<'a> {
    offset: usize,
    text: &'a str,
}

impl<'a> JsonSpan<'a> {
    /// The values in the text, from `start` on, until one is not valid. In an object, names and
    /// values take turns.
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
            Ok(Unambiguous(value)) => Ok(value),
            Err(error) if error.is_data() => Err("the row gives a field twice".to_owned()),
            Err(_) => Err("the row is not valid JSON".to_owned()),
        }
    }

    /// For an API's page: the member that lists its rows, and the page with that list emptied.
    /// An object with a key of its own is a row, whatever else it has.
    fn split_page(self) -> Option<(&'static str, JsonSpan<'a>, Map<String, Value>)> {
        if !self.text.starts_with('{') || !LIST_FIELDS.iter().any(|name| self.text.contains(name)) {
            return None;
        }
        let (mut members, mut values) = (Vec::new(), self.values_from(1));
        while let Some((name, value)) = values.next().zip(values.next()) {
            members.push((serde_json::from_str::<String>(name.text).ok()?, value));
        }
        let is_key = |name: &str, value: &JsonSpan| {
            Column::named(name) == Some(Column::Key) && value.text.starts_with('"')
        };
        if members.iter().any(|(name, value)| is_key(name, value)) {
            return None;
        }
        let (list_field, list) = LIST_FIELDS.into_iter().find_map(|wanted| {
            let (_, value) = members.iter().find(|(name, _)| name == wanted)?;
            let inner = || value.split_page().map(|(_, list, _)| list).filter(|_| wanted == "data");
            Some((wanted, if value.text.starts_with('[') { *value } else { inner()? }))
        })?;
        let start = list.offset - self.offset;
        let envelope =
            [self.text.get(..start)?, "[]", self.text.get(start + list.text.len()..)?].concat();
        let Ok(Unambiguous(Value::Object(envelope))) = serde_json::from_str(&envelope) else {
            return None;
        };
        Some((list_field, list, envelope))
    }
}

/// A title or a key can start with a bracket too, and a table's header with a quote.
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

/// In a text that does not start as JSON, the offset of the first line that opens an object or an
/// array, provided that this is valid and ends with a line.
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

fn check_depth(text: &str) -> Result<()> {
    let (mut depth, mut in_string, mut is_escaped) = (0_usize, false, false);
    for byte in text.bytes() {
        match byte {
            _ if std::mem::take(&mut is_escaped) => {}
            b'\\' => is_escaped = true,
            b'"' => in_string = !in_string,
            b'\n' => in_string = false,
            b'[' | b'{' if !in_string => depth += 1,
            b']' | b'}' if !in_string => depth = depth.saturating_sub(1),
            _ => {}
        }
        ensure!(depth <= MAX_DEPTH, "it is nested deeper than the limit of {MAX_DEPTH} levels");
    }
    Ok(())
}

struct JsonReader<'a> {
    sink: &'a mut dyn RecordSink,
    lines: LineCounter<'a>,
    pages: Pagination,
}

pub fn read(text: &str, sink: &mut dyn RecordSink) -> Result<()> {
    check_depth(text)?;
    let mut reader =
        JsonReader { sink, lines: LineCounter::new(text), pages: Pagination::default() };
    let is_complete_value = |line: &str| {
        serde_json::from_str::<&RawValue>(line).is_ok() && line.starts_with(['{', '"'])
    };
    match serde_json::Deserializer::from_str(text).into_iter::<&RawValue>().find_map(Result::err) {
        None => (JsonSpan { offset: 0, text })
            .values_from(0)
            .try_for_each(|value| reader.top_level(value))?,
        // In JSON Lines a damaged line is one bad row. In any other layout nothing after it is certain.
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
        Some(error) => bail!("it is not valid JSON: {error}"),
    }
    reader.pages.check()
}

impl JsonReader<'_> {
    fn top_level(&mut self, value: JsonSpan) -> Result<()> {
        let granularity = self.sink.granularity();
        let (list_field, list) = match value.split_page() {
            Some((list_field, list, envelope)) => {
                self.pages.add(&envelope, list.values_from(1).count() as u64);
                let envelope = Value::Object(envelope);
                self.sink.on_envelope(&envelope)?;
                if granularity == Granularity::RowsAndEnvelope {
                    let line = self.lines.at(value.offset);
                    self.sink.on_record(RawRecord {
                        line,
                        list_field: None,
                        value: Ok(envelope),
                    })?;
                }
                (Some(list_field), list)
            }
            None => (None, value),
        };
        if granularity == Granularity::Document || !list.text.starts_with('[') {
            return self.emit(value, None);
        }
        list.values_from(1).try_for_each(|element| self.emit(element, list_field))
    }

    fn emit(&mut self, value: JsonSpan, list_field: Option<&'static str>) -> Result<()> {
        let line = self.lines.at(value.offset);
        if self.sink.granularity() == Granularity::Rows {
            check_length(line, value.text)?;
        }
        self.sink.on_record(RawRecord { line, list_field, value: value.parse() })
    }
}
