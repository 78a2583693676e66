//! Scans a request's JSON without building a tree.
//!
//! A parsed tree can take 90 times the memory of its text, and an unauthenticated client can send
//! that text. Scanning bounds the memory, and yields slices of the original, so the body can be
//! forwarded byte for byte. Responses need a separate, incremental scanner
//! (`metering::usage::scanner`), because they are never in memory all at once.
//!
//! Only `serde_json` decides what is valid, in [`for_each_member`]. Its visitors cannot descend
//! into every valid value: they fail on deep nesting, and on lone surrogates, which JavaScript
//! emits and servers accept. So [`values`] walks text that is already validated, and checks
//! nothing.

use std::borrow::Cow;
use std::fmt;
use std::sync::LazyLock;

use memchr::memmem::Finder;
use memchr::{memchr, memchr_iter};
use serde::Deserializer;
use serde::de::{MapAccess, Visitor};
use serde_json::value::RawValue;

use crate::proxy::upstream::isolation::fold_case;

/// No name or value that the proxy reads is longer than this, even with every character escaped.
const MAX_DECODED_BYTES: usize = 16 * 1024;

/// A member of an object, as two slices of its text. The name includes its quotes.
#[derive(Clone, Copy)]
pub struct JsonMember<'a> {
    pub name: &'a str,
    pub value: &'a str,
}

/// Visits the members in order, including duplicates. Returns false unless the text is exactly one
/// valid object.
pub fn for_each_member<'a>(object: &'a str, visit: impl FnMut(JsonMember<'a>)) -> bool {
    struct Each<F>(F);

    impl<'a, F: FnMut(JsonMember<'a>)> Visitor<'a> for Each<F> {
        type Value = ();

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("an object")
        }

        fn visit_map<A: MapAccess<'a>>(mut self, mut members: A) -> Result<(), A::Error> {
            while let Some((name, value)) = members.next_entry::<&RawValue, &RawValue>()? {
                self.0(JsonMember { name: name.get(), value: value.get() });
            }
            Ok(())
        }
    }

    let mut json = serde_json::Deserializer::from_str(object);
    // Given a string, serde would copy it into its error, at several times the size.
    object.trim_ascii_start().starts_with('{')
        && json.deserialize_map(Each(visit)).and_then(|()| json.end()).is_ok()
}

/// Decodes a valid JSON value, if it is a string with no lone surrogates and is not too long.
pub fn short_string(value: &str) -> Option<Cow<'_, str>> {
    let inner = value.strip_prefix('"')?.strip_suffix('"')?;
    match inner {
        _ if inner.len() > MAX_DECODED_BYTES => None,
        _ if inner.contains('\\') => serde_json::from_str(value).ok().map(Cow::Owned),
        _ => Some(Cow::Borrowed(inner)),
    }
}

/// Decodes and case-folds a quoted name, as the most lenient server would. Returns an empty string
/// for a name that no server could recognise.
pub fn folded_name(quoted: &str) -> Cow<'_, str> {
    fold_case(short_string(quoted).unwrap_or_default())
}

pub enum JsonKind<'a> {
    /// An array or an object. Its contents follow, one level deeper.
    Container,
    String(JsonString<'a>),
    Number,
    /// `true`, `false` or `null`.
    Keyword,
}

pub struct JsonString<'a> {
    /// The source text, including quotes and escapes.
    pub raw: &'a str,
    /// The decoded length in UTF-8 bytes.
    pub length: usize,
}

pub struct JsonValue<'a> {
    /// 0 for the outermost value.
    pub depth: usize,
    /// The quoted name, if the value is a member of an object.
    pub name: Option<&'a str>,
    pub kind: JsonKind<'a>,
}

/// Yields every value of valid JSON, in document order.
pub fn values(json: &str) -> impl Iterator<Item = JsonValue<'_>> {
    let (bytes, mut at, mut depth) = (json.as_bytes(), 0, 0_usize);
    std::iter::from_fn(move || {
        let mut name = None;
        loop {
            let (start, outer) = (at, depth);
            at += 1;
            let kind = match *bytes.get(start)? {
                b'{' | b'[' => {
                    depth += 1;
                    JsonKind::Container
                }
                b'}' | b']' => {
                    depth = depth.saturating_sub(1);
                    continue;
                }
                b'"' => {
                    let string = quoted(json.get(start..)?)?;
                    at = start + string.raw.len();
                    if bytes.get(at..)?.trim_ascii_start().starts_with(b":") {
                        name = Some(string.raw);
                        continue;
                    }
                    JsonKind::String(string)
                }
                first @ (b'-' | b'0'..=b'9' | b't' | b'f' | b'n') => {
                    let rest = bytes.get(at..)?.iter();
                    at += rest.take_while(|byte| !b",]}".contains(byte)).count();
                    if first.is_ascii_alphabetic() { JsonKind::Keyword } else { JsonKind::Number }
                }
                _ => continue,
            };
            return Some(JsonValue { depth: outer, name, kind });
        }
    })
}

/// Scans the string at the start of `json`.
fn quoted(json: &str) -> Option<JsonString<'_>> {
    let rest = json.as_bytes().get(1..)?;
    let is_unescaped = |inner: &&[u8]| {
        inner.iter().rev().take_while(|byte| **byte == b'\\').count().is_multiple_of(2)
    };
    let inner = memchr_iter(b'"', rest).filter_map(|end| rest.get(..end)).find(is_unescaped)?;
    Some(JsonString { raw: json.get(..inner.len() + 2)?, length: decoded_length(inner)? })
}

/// Prose and source code have an escape on every line, so where possible they are counted in bulk
/// rather than visited.
fn decoded_length(mut text: &[u8]) -> Option<usize> {
    static UNICODE_ESCAPE: LazyLock<Finder> = LazyLock::new(|| Finder::new(br"\u"));
    static ESCAPED_BACKSLASH: LazyLock<Finder> = LazyLock::new(|| Finder::new(br"\\"));
    let backslashes = memchr_iter(b'\\', text).count();
    if backslashes == 0 {
        return Some(text.len());
    } else if UNICODE_ESCAPE.find(text).is_none() {
        return Some(text.len() - backslashes + ESCAPED_BACKSLASH.find_iter(text).count());
    }
    let mut length = 0;
    while let Some(plain) = if text.starts_with(b"\\") { Some(0) } else { memchr(b'\\', text) } {
        let (unit, width) = escape(text.get(plain..)?)?;
        // Each half of a surrogate pair stands for two of a character's four bytes.
        length += plain + char::from_u32(unit).map_or(2, char::len_utf8);
        text = text.get(plain + width..)?;
    }
    Some(length + text.len())
}

/// Decodes the escape at the start of `text`, returning its UTF-16 code unit and its length in
/// bytes.
pub fn escape(text: &[u8]) -> Option<(u32, usize)> {
    let unit = match *text.get(1)? {
        b'u' => {
            let add = |unit, digit: &u8| Some(unit * 16 + char::from(*digit).to_digit(16)?);
            return Some((text.get(2..6)?.iter().try_fold(0, add)?, 6));
        }
        b'b' => 0x08,
        b'f' => 0x0c,
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        itself => itself,
    };
    Some((unit.into(), 2))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_strings_end_and_length_are_right_for_every_run_of_escapes() {
        let pieces = ["", "u", "é", r"\\", r#"\""#, r"\n", r"\u4e2d"];
        for number in 0..pieces.len().pow(4) {
            let piece = |place: u32| pieces[number / pieces.len().pow(place) % pieces.len()];
            let raw = format!("\"{}\"", [0, 1, 2, 3].map(piece).concat());
            let followed = format!(r#"{raw},"\\""#);
            let string = quoted(&followed).unwrap();
            let decoded: String = serde_json::from_str(&raw).unwrap();
            assert_eq!((string.raw, string.length), (raw.as_str(), decoded.len()));
        }
    }
}
