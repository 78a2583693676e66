//! Detects a file's format from its content, and splits it into raw records.

mod cells;
mod header;
mod json;
mod key_list;
mod lines;
pub mod pagination;
pub mod sink;
mod table;
mod yaml;

use anyhow::{Result, bail};

use self::header::TableHeader;
use self::lines::LineCounter;
use self::sink::{FileFormat, RecordSink};

/// Fails if the text is JSON preceded by something else, such as a comment or a Markdown fence.
pub fn check_for_embedded_json(text: &str) -> Result<()> {
    let is_yaml = || {
        yaml::looks_like_yaml(text)
            && !matches!(yaml::to_json(text), Err(yaml::YamlError::Invalid(_)))
    };
    match json::find_embedded(text) {
        Some(start) if !is_yaml() => {
            bail!("line {} {}", LineCounter::new(text).at(start), json::EMBEDDED_JSON)
        }
        _ => Ok(()),
    }
}

/// Detects the format of `text`, and passes each of its records to `sink`.
pub fn read(text: &str, sink: &mut dyn RecordSink) -> Result<()> {
    if json::looks_like_json(text) {
        sink.on_start(FileFormat::Json, &[])?;
        return json::read(text, sink);
    }
    // A table's title can also look like YAML, so the text counts as YAML only if it parses.
    let not_yaml = match yaml::looks_like_yaml(text).then(|| yaml::to_json(text)) {
        Some(Ok(json)) => {
            sink.on_start(FileFormat::Yaml, &[])?;
            return json::read(&json, sink);
        }
        Some(Err(error @ yaml::YamlError::Invalid(_))) => Some(error),
        Some(Err(error)) => return Err(error.into()),
        None => None,
    };
    match (TableHeader::find(text, sink), not_yaml) {
        (Some(header), _) => table::read(text, &header, sink),
        (None, Some(error)) => Err(error.into()),
        (None, None) => key_list::read(text, sink),
    }
}
