//! JSON: one value after another. A list is read an element at a time, which keeps a large export
//! out of memory and gives each row its line.

use anyhow::{Result, bail, ensure};
use serde_json::value::RawValue;
use serde_json::{Map, Value};

use super::pages::{LISTS, Pages};
use super::record::{Lines, Portion, Record, Sink, check_length, lines};
use crate::domain::json::StrictJson;
use crate::import::meaning::heading::Column;

pub const MAX_DEPTH: usize = 64;
pub const BURIED: &str = "starts JSON, but other text comes before it";

/// A value's text, and where it starts in the file.
#[derive(Clone, Copy)]
struct Span<'a> {
    offset: usize,
    text: &'a str,
}

impl<'a> Span<'a> {
    /// The values in the text, from `start` on, until one is not valid. In an object, names and
    /// values take turns.
    fn values_from(self, mut start: usize) -> impl Iterator<Item = Span<'a>> + Clone {
        std::iter::from_fn(move || {
            let rest =
                self.text.get(start..)?.trim_start_matches([' ', '\t', '\r', '\n', ',', ':']);
            let value =
                serde_json::Deserializer::from_str(rest).into_iter::<&RawValue>().next()?.ok()?;
            let at = self.text.len() - rest.len();
            start = at + value.get().len();
            Some(Span { offset: self.offset + at, text: value.get() })
        })
    }

    fn parse(self) -> Result<Value, String> {
        match serde_json::from_str(self.text) {
            Ok(StrictJson(value)) => Ok(value),
            Err(error) if error.is_data() => Err("the row gives a field twice".to_owned()),
            Err(_) => Err("the row is not valid JSON".to_owned()),
        }
    }

    /// For an API's page: the member that lists its rows, and the page with that list emptied.
    /// An object with a key of its own is a row, whatever else it has.
    fn open_page(self) -> Option<(&'static str, Span<'a>, Map<String, Value>)> {
        if !self.text.starts_with('{') || !LISTS.iter().any(|name| self.text.contains(name)) {
            return None;
        }
        let (mut members, mut values) = (Vec::new(), self.values_from(1));
        while let Some((name, value)) = values.next().zip(values.next()) {
            members.push((serde_json::from_str::<String>(name.text).ok()?, value));
        }
        let is_key = |name: &str, value: &Span| {
            Column::named(name) == Some(Column::Key) && value.text.starts_with('"')
        };
        if members.iter().any(|(name, value)| is_key(name, value)) {
            return None;
        }
        let (under, list) = LISTS.into_iter().find_map(|wanted| {
            let (_, value) = members.iter().find(|(name, _)| name == wanted)?;
            let inner = || value.open_page().map(|(_, list, _)| list).filter(|_| wanted == "data");
            Some((wanted, if value.text.starts_with('[') { *value } else { inner()? }))
        })?;
        let start = list.offset - self.offset;
        let around =
            [self.text.get(..start)?, "[]", self.text.get(start + list.text.len()..)?].concat();
        let Ok(StrictJson(Value::Object(around))) = serde_json::from_str(&around) else {
            return None;
        };
        Some((under, list, around))
    }
}

/// A title or a key can start with a bracket too, and a table's header with a quote.
pub fn looks_like_json(text: &str) -> bool {
    let is_string = |(_, line): (usize, &str)| serde_json::from_str::<String>(line).is_ok();
    let is_heading = |(_, line): (usize, &str)| Column::named(line).is_some();
    let mut marks = text.chars().filter(|mark| !mark.is_whitespace());
    match (marks.next(), marks.next()) {
        (Some('{'), Some('"' | '}')) | (Some('['), Some('{' | '[' | '"' | ']')) => true,
        (Some('"'), _) => {
            lines(text).take(3).all(is_string) && !lines(text).take(3).any(is_heading)
        }
        _ => false,
    }
}

/// In a text that does not start as JSON, the offset of the first line that opens an object or an
/// array, provided that this is valid and ends with a line.
pub fn buried_start(text: &str) -> Option<usize> {
    if looks_like_json(text) {
        return None;
    }
    let (start, rest) = lines(text).find_map(|(offset, line)| {
        let rest = text.get(offset..)?;
        (line.trim_start().starts_with(['{', '[']) && looks_like_json(rest))
            .then_some((offset, rest))
    })?;
    let value = Span { offset: 0, text: rest }.values_from(0).next()?;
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

struct Reader<'a> {
    sink: &'a mut dyn Sink,
    lines: Lines<'a>,
    pages: Pages,
}

pub fn read(text: &str, sink: &mut dyn Sink) -> Result<()> {
    check_depth(text)?;
    let mut reader = Reader { sink, lines: Lines::new(text), pages: Pages::default() };
    let is_whole = |line: &str| {
        serde_json::from_str::<&RawValue>(line).is_ok() && line.starts_with(['{', '"'])
    };
    match serde_json::Deserializer::from_str(text).into_iter::<&RawValue>().find_map(Result::err) {
        None => (Span { offset: 0, text })
            .values_from(0)
            .try_for_each(|value| reader.top_level(value))?,
        // In JSON Lines a damaged line is one bad row. In any other layout nothing after it is certain.
        Some(_)
            if !text.trim_start().starts_with('[')
                && lines(text).take(3).any(|(_, line)| is_whole(line)) =>
        {
            for (offset, line) in lines(text) {
                let value = Span { offset, text: line.trim() };
                if is_whole(value.text) {
                    reader.top_level(value)?
                } else {
                    reader.give(value, None)?
                }
            }
        }
        Some(error) => bail!("it is not valid JSON: {error}"),
    }
    reader.pages.check()
}

impl Reader<'_> {
    fn top_level(&mut self, value: Span) -> Result<()> {
        let portion = self.sink.portion();
        let (under, list) = match value.open_page() {
            Some((under, list, around)) => {
                self.pages.add(&around, list.values_from(1).count() as u64);
                let around = Value::Object(around);
                self.sink.glance(&around)?;
                if portion == Portion::Pieces {
                    let line = self.lines.at(value.offset);
                    self.sink.take(Record { line, under: None, value: Ok(around) })?;
                }
                (Some(under), list)
            }
            None => (None, value),
        };
        if portion == Portion::Whole || !list.text.starts_with('[') {
            return self.give(value, None);
        }
        list.values_from(1).try_for_each(|element| self.give(element, under))
    }

    fn give(&mut self, value: Span, under: Option<&'static str>) -> Result<()> {
        let line = self.lines.at(value.offset);
        if self.sink.portion() == Portion::Rows {
            check_length(line, value.text)?;
        }
        self.sink.take(Record { line, under, value: value.parse() })
    }
}
