//! Recovers the route from an event's path, escaped so that the router decodes it exactly once.

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

const NOT_IN_QUERY: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'#').add(b'<').add(b'>');
const NOT_IN_PATH: &AsciiSet = &NOT_IN_QUERY.add(b'?').add(b'`').add(b'{').add(b'}').add(b'\\');
const NOT_LITERAL: &AsciiSet = &NOT_IN_PATH.add(b'%');

/// REST APIs and function URLs pass the path still encoded, with any base path and no stage.
pub fn from_encoded(path: &str, base_path: &str) -> String {
    utf8_percent_encode(route(path, "", base_path), NOT_IN_PATH).to_string()
}

/// An HTTP API passes the path decoded, and a named stage is part of it.
pub fn from_decoded(path: &str, stage: Option<&str>, base_path: &str) -> String {
    utf8_percent_encode(route(path, stage.unwrap_or_default(), base_path), NOT_LITERAL).to_string()
}

pub fn with_query(path: String, query: &str) -> String {
    format!("{path}?{}", utf8_percent_encode(query, NOT_IN_QUERY))
}

/// Whether the path includes the stage and the base path depends on the host name, and either may
/// itself be `v1`. So they are stripped only if that leaves a known route.
fn route<'a>(path: &'a str, stage: &str, base_path: &str) -> &'a str {
    let without = |path: &'a str, start: &str| {
        path.strip_prefix('/')?.strip_prefix(start).filter(|rest| rest.starts_with('/'))
    };
    let unstaged = without(path, stage);
    let candidates =
        [unstaged.and_then(|path| without(path, base_path)), unstaged, without(path, base_path)];
    let is_known_route = |path: &&str| path.starts_with("/v1/") || *path == "/healthz";
    let route = candidates.into_iter().flatten().find(is_known_route).unwrap_or(path);
    if route.starts_with('/') { route } else { "/" }
}
