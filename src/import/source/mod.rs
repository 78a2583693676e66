//! Tells a file's format from its content, and splits it into records.

mod cells;
pub mod decode;
mod header;
mod json;
mod list;
pub mod pages;
pub mod record;
mod table;
mod yaml;

use anyhow::Result;

use self::header::Header;
use self::record::{Format, Sink};

pub fn read(text: &str, sink: &mut dyn Sink) -> Result<()> {
    if json::looks_like_json(text) {
        sink.begin(Format::Json, &[])?;
        return json::read(text, sink);
    }
    // A table's title can look like YAML too, so only what parses is taken for it.
    let not_yaml = match yaml::looks_like_yaml(text).then(|| yaml::to_json(text)) {
        Some(Ok(json)) => {
            sink.begin(Format::Yaml, &[])?;
            return json::read(&json, sink);
        }
        Some(Err(error @ yaml::Refusal::Invalid(_))) => Some(error),
        Some(Err(error)) => return Err(error.into()),
        None => None,
    };
    match (Header::find(text, sink), not_yaml) {
        (Some(header), _) => table::read(text, &header, sink),
        (None, Some(error)) => Err(error.into()),
        (None, None) => list::read(text, sink),
    }
}
