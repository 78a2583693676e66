//! Tells a file's format from its content, and splits it into records.

mod cells;
mod header;
mod json;
mod key_list;
pub mod pagination;
pub mod sink;
mod table;
mod yaml;

use anyhow::{Result, bail};

use self::header::Header;
use self::sink::{Format, Lines, Sink};

/// Fails if the text is JSON but for what precedes it, such as a comment or a Markdown fence.
pub fn check_for_buried_json(text: &str) -> Result<()> {
    let is_yaml = || yaml::looks_like_yaml(text) && yaml::to_json(text).is_ok();
    match json::buried_start(text) {
        Some(start) if !is_yaml() => bail!("line {} {}", Lines::new(text).at(start), json::BURIED),
        _ => Ok(()),
    }
}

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
        (None, None) => key_list::read(text, sink),
    }
}
