//! Looks into JSON without building it. A tree can take 90 times the size of its text, and a
//! stranger can send the text.
//!
//! `serde_json` alone decides what is valid, in [`each_member`]. Its visitors cannot look inside
//! every valid value: they fail on half a surrogate pair, which JavaScript writes and servers take,
//! and on deep nesting. So [`values`] steps through text that has already passed, and checks nothing.

use std::borrow::Cow;
use std::fmt;

use memchr::memchr2;
use serde::Deserializer;
use serde::de::{MapAccess, Visitor};
use serde_json::value::RawValue;

use crate::proxy::upstream::isolation::fold_case;

/// No name or value that the proxy reads is longer as written, even with every character escaped.
const MAX_DECODED_BYTES: usize = 16 * 1024;

/// Both parts are slices of the object's text. The name has its quotes.
#[derive(Clone, Copy)]
pub struct JsonMember<'a> {
    pub name: &'a str,
    pub value: &'a str,
}

/// Visits the members in order, repeats included. False if the text is not one valid object.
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

/// The text of a valid value, if that is a string of whole characters and not a very long one.
pub fn short_string(value: &str) -> Option<Cow<'_, str>> {
    let inner = value.strip_prefix('"')?.strip_suffix('"')?;
    match inner {
        _ if inner.len() > MAX_DECODED_BYTES => None,
        _ if inner.contains('\\') => serde_json::from_str(value).ok().map(Cow::Owned),
        _ => Some(Cow::Borrowed(inner)),
    }
}

/// A quoted name as the most lenient server reads it. It is empty if no server could know it.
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
    /// As it was written, with its quotes.
    pub raw: &'a str,
    /// The bytes of its text in UTF-8, once escapes are decoded.
    pub length: usize,
}

pub struct JsonValue<'a> {
    /// 0 for the outermost value.
    pub depth: usize,
    /// With its quotes. Only a member of an object has one.
    pub name: Option<&'a str>,
    pub kind: JsonKind<'a>,
}

/// Every value in valid JSON, in the order in which they start.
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

/// The string with which `json` starts.
fn quoted(json: &str) -> Option<JsonString<'_>> {
    let (bytes, mut at, mut length) = (json.as_bytes(), 1, 0);
    loop {
        let rest = bytes.get(at..)?;
        match rest.first()? {
            b'"' => return Some(JsonString { raw: json.get(..=at)?, length }),
            b'\\' => {
                let (unit, width) = escape(rest)?;
                at += width;
                // Each half of a surrogate pair stands for two of a character's four bytes.
                length += char::from_u32(unit).map_or(2, char::len_utf8);
            }
            _ => {
                let plain = memchr2(b'"', b'\\', rest)?;
                at += plain;
                length += plain;
            }
        }
    }
}

/// The escape with which `text` starts: its UTF-16 unit, and how many bytes it is written in.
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
