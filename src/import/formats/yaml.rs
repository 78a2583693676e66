//! Converts YAML to JSON for the JSON reader, keeping every value on its original line.
//!
//! Working on parser events, not on a parsed tree, keeps a long all-digit key a string and bounds
//! alias expansion.

use std::cell::Cell;
use std::collections::HashMap;
use std::ops::Range;

use yaml_rust2::parser::{Event, Parser};
use yaml_rust2::scanner::TScalarStyle;

use super::json::MAX_DEPTH;
use super::lines::lines;

const MAX_ALIAS_BYTES: usize = 16 * 1024 * 1024;
const MAX_ANCHORS: usize = 100_000;
/// The parser buffers every token of a `[...]` or `{...}` that could turn out to be a mapping's
/// key, at about 100 bytes each. Tokens are delimited by punctuation, so this limits how much of it
/// the parser may read without yielding an event.
const MAX_LOOKAHEAD: usize = 100_000;

#[derive(Debug, thiserror::Error)]
pub enum YamlError {
    #[error("the file is not valid YAML: error at line {0}")]
    Invalid(usize),
    #[error("the file is nested deeper than the limit of {MAX_DEPTH} levels")]
    TooDeep,
    #[error("the file's YAML aliases expand to more than the limit of 16 MiB")]
    TooLarge,
    #[error("the file has more than the limit of 100,000 YAML anchors")]
    TooManyAnchors,
    #[error("a YAML value near line {0} is too large: convert the file to JSON")]
    ValueTooLarge(usize),
    #[error(
        "line {0} has a YAML merge key, tag or complex key, which could hide a status: convert the file to JSON"
    )]
    Unsupported(usize),
}

pub fn looks_like_yaml(text: &str) -> bool {
    let Some((_, first)) = lines(text).find(|(_, line)| !line.trim_start().starts_with('#')) else {
        return false;
    };
    let first = format!("{} ", first.trim());
    let is_name = |name: &str| {
        name.chars().all(|character| character.is_alphanumeric() || "_-.\"'".contains(character))
    };
    ["--- ", "%YAML", "- "].iter().any(|start| first.starts_with(start))
        || first.split_once(": ").is_some_and(|(name, _)| is_name(name))
}

/// A mapping or sequence that has not been closed yet.
struct OpenNode {
    is_mapping: bool,
    nodes: usize,
    start: usize,
    anchor: usize,
}

#[derive(Default)]
struct JsonWriter {
    json: String,
    line_ends: usize,
    open: Vec<OpenNode>,
    anchors: HashMap<usize, Range<usize>>,
    alias_bytes: usize,
}

pub fn to_json(text: &str) -> Result<String, YamlError> {
    let lookahead = Cell::new(0);
    let characters = text.chars().take_while(|character| {
        lookahead.set(lookahead.get() + usize::from(character.is_ascii_punctuation()));
        lookahead.get() <= MAX_LOOKAHEAD
    });
    let (mut parser, mut writer) = (Parser::new(characters), JsonWriter::default());
    loop {
        let next = parser.next_token();
        if lookahead.take() > MAX_LOOKAHEAD {
            return Err(YamlError::ValueTooLarge(writer.line_ends + 1));
        } else if writer.anchors.len() > MAX_ANCHORS {
            return Err(YamlError::TooManyAnchors);
        }
        let (event, mark) = next.map_err(|error| match error.info() {
            "recursion limit exceeded" => YamlError::TooDeep,
            _ => YamlError::Invalid(error.marker().line()),
        })?;
        if event == Event::StreamEnd {
            return Ok(writer.json);
        }
        writer.write(event, mark.line())?;
    }
}

fn scalar(text: &str, style: TScalarStyle) -> String {
    let is_small_number =
        text.len() <= 15 && text.parse::<i64>().is_ok_and(|number| number.to_string() == text);
    match (style, text.to_lowercase().as_str()) {
        (TScalarStyle::Plain, "" | "~" | "null") => "null".to_owned(),
        (TScalarStyle::Plain, flag @ ("true" | "false")) => flag.to_owned(),
        (TScalarStyle::Plain, _) if is_small_number => text.to_owned(),
        _ => serde_json::Value::from(text).to_string(),
    }
}

impl JsonWriter {
    fn write(&mut self, event: Event, line: usize) -> Result<(), YamlError> {
        let is_name = self.open.last().is_some_and(|open| open.is_mapping && open.nodes % 2 == 0);
        match event {
            Event::SequenceEnd | Event::MappingEnd => {
                let OpenNode { is_mapping, start, anchor, .. } =
                    self.open.pop().ok_or(YamlError::Invalid(line))?;
                self.json.push(if is_mapping { '}' } else { ']' });
                self.anchors.insert(anchor, start..self.json.len());
            }
            // Skip an empty document. Any other top-level scalar means that this is not a YAML
            // export.
            Event::Scalar(text, ..) if self.open.is_empty() => {
                return if text.is_empty() { Ok(()) } else { Err(YamlError::Invalid(line)) };
            }
            Event::Scalar(text, style, anchor, tag) => {
                if (is_name && text == "<<") || tag.as_ref().is_some_and(|tag| tag.suffix != "str")
                {
                    return Err(YamlError::Unsupported(line));
                }
                let start = self.begin_node(line);
                let style =
                    if is_name || tag.is_some() { TScalarStyle::DoubleQuoted } else { style };
                self.json += &scalar(&text, style);
                self.anchors.insert(anchor, start..self.json.len());
            }
            Event::Alias(_) | Event::SequenceStart(..) | Event::MappingStart(..) if is_name => {
                return Err(YamlError::Unsupported(line));
            }
            Event::Alias(anchor) => {
                let range = self.anchors.get(&anchor).cloned().ok_or(YamlError::Invalid(line))?;
                self.alias_bytes += range.len();
                if self.alias_bytes > MAX_ALIAS_BYTES {
                    return Err(YamlError::TooLarge);
                }
                self.begin_node(line);
                let copy = self.json.get(range).unwrap_or_default().replace('\n', "");
                self.json += &copy;
            }
            Event::SequenceStart(anchor, _) | Event::MappingStart(anchor, _) => {
                let (is_mapping, start) =
                    (matches!(event, Event::MappingStart(..)), self.begin_node(line));
                self.json.push(if is_mapping { '{' } else { '[' });
                self.open.push(OpenNode { is_mapping, nodes: 0, start, anchor });
                if self.open.len() > MAX_DEPTH {
                    return Err(YamlError::TooDeep);
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// Writes the separator and newlines that precede a node, and returns the node's offset.
    fn begin_node(&mut self, line: usize) -> usize {
        if let Some(open) = self.open.last_mut() {
            if open.nodes > 0 {
                self.json.push(if open.is_mapping && open.nodes % 2 == 1 { ':' } else { ',' });
            }
            open.nodes += 1;
        }
        while self.line_ends + 1 < line {
            self.json.push('\n');
            self.line_ends += 1;
        }
        self.json.len()
    }
}
