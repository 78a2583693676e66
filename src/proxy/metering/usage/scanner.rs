//! An incremental JSON scanner that calls a visitor with each value and its path.
//!
//! This is hand-written to bound memory while the response is relayed unchanged. A response, or
//! even one string in it, may be of any size, and a parser would buffer that string. The scanner
//! keeps only the current path and a prefix of the current value, and never allocates. Nor does it
//! validate, so usage still counts in a truncated response, or next to Python's `NaN`.

use memchr::memchr2;

/// Deeper values are all reported at the path of their ancestor at this depth.
const MAX_DEPTH: usize = 12;
/// Longer than any name, keyword or number that a visitor looks for.
const MAX_PREFIX_BYTES: usize = 32;

/// One segment of a path: an array element, or an object member identified by name.
pub trait PathSegment: Copy + PartialEq {
    const ITEM: Self;
    fn from_name(name: &[u8]) -> Self;
}

#[derive(Clone, Copy)]
pub enum JsonToken<'a> {
    /// The start of an object or an array.
    Open,
    Close,
    /// A member's name, at the path of its value. The length is in bytes.
    Name {
        length: u64,
    },
    /// `length` is the full decoded length in UTF-8 bytes, and `start` is the first few of those.
    String {
        start: &'a [u8],
        length: u64,
    },
    /// A number, `true`, `false` or `null`.
    Literal(&'a [u8]),
}

impl JsonToken<'_> {
    /// Anything but a non-negative number gives 0.
    pub fn number(self) -> u64 {
        let Self::Literal(word) = self else { return 0 };
        let number = str::from_utf8(word).ok().and_then(|word| word.parse::<f64>().ok());
        number.filter(|number| number.is_finite()).unwrap_or(0.0) as u64
    }
}

#[derive(Clone, Copy, PartialEq)]
enum ScanState {
    Structure,
    Literal,
    String,
    /// After a string's backslash.
    Escape,
    /// After `\u` and some of its four digits.
    Unicode {
        digits: u8,
        code: u32,
    },
}

pub struct JsonScanner<S> {
    path: [S; MAX_DEPTH],
    depth: usize,
    state: ScanState,
    expects_name: bool,
    /// The start of the current string or literal. `length` is its full length so far.
    prefix: [u8; MAX_PREFIX_BYTES],
    length: u64,
}

impl<S: PathSegment> JsonScanner<S> {
    pub fn new() -> Self {
        Self {
            path: [S::ITEM; MAX_DEPTH],
            depth: 0,
            state: ScanState::Structure,
            expects_name: false,
            prefix: [0; MAX_PREFIX_BYTES],
            length: 0,
        }
    }

    pub fn scan(&mut self, mut bytes: &[u8], visit: &mut impl FnMut(&[S], JsonToken)) {
        while let Some((&byte, mut rest)) = bytes.split_first() {
            match self.state {
                ScanState::String => {
                    let end = memchr2(b'"', b'\\', bytes).unwrap_or(bytes.len());
                    let (text, after) = bytes.split_at(end);
                    self.extend(text);
                    match after.first() {
                        Some(b'"') => self.end_value(visit),
                        Some(_) => self.state = ScanState::Escape,
                        None => {}
                    }
                    rest = after.get(1..).unwrap_or_default();
                }
                ScanState::Escape if byte == b'u' => {
                    self.state = ScanState::Unicode { digits: 0, code: 0 };
                }
                // Every other escape decodes to one byte, which occurs in no string that a visitor
                // matches.
                ScanState::Escape => {
                    self.extend(b"\\");
                    self.state = ScanState::String;
                }
                ScanState::Unicode { digits, code } => self.unicode_digit(byte, digits, code),
                ScanState::Structure | ScanState::Literal => self.structure(byte, visit),
            }
            bytes = rest;
        }
    }

    /// Emits the value in progress, if any.
    pub fn end_value(&mut self, visit: &mut impl FnMut(&[S], JsonToken)) {
        let length = std::mem::take(&mut self.length);
        let start =
            self.prefix.get(..length.min(MAX_PREFIX_BYTES as u64) as usize).unwrap_or_default();
        let token = match std::mem::replace(&mut self.state, ScanState::Structure) {
            ScanState::Structure => return,
            ScanState::Literal => JsonToken::Literal(start),
            _ if self.expects_name => {
                if let Some(segment) = self.path.get_mut(self.depth.wrapping_sub(1)) {
                    *segment = S::from_name(start);
                }
                JsonToken::Name { length }
            }
            _ => JsonToken::String { start, length },
        };
        visit(self.path(), token);
    }

    pub fn is_outside_any_container(&self) -> bool {
        self.depth == 0
    }

    fn path(&self) -> &[S] {
        self.path.get(..self.depth).unwrap_or(&self.path)
    }

    fn structure(&mut self, byte: u8, visit: &mut impl FnMut(&[S], JsonToken)) {
        if !matches!(byte, b'{' | b'}' | b'[' | b']' | b'"' | b':' | b',' | ..=b' ') {
            self.state = ScanState::Literal;
            return self.extend(&[byte]);
        }
        if self.state == ScanState::Literal {
            self.end_value(visit);
        }
        match byte {
            b'"' => self.state = ScanState::String,
            b':' => self.expects_name = false,
            b',' => self.expects_name = self.is_in_object(),
            b'{' | b'[' => {
                visit(self.path(), JsonToken::Open);
                if let Some(segment) = self.path.get_mut(self.depth) {
                    *segment = if byte == b'[' { S::ITEM } else { S::from_name(b"") };
                }
                self.depth = self.depth.saturating_add(1);
                self.expects_name = self.is_in_object();
            }
            b'}' | b']' if self.depth > 0 => {
                self.depth -= 1;
                self.expects_name = false;
                visit(self.path(), JsonToken::Close);
            }
            _ => {}
        }
    }

    fn is_in_object(&self) -> bool {
        self.path.get(self.depth.wrapping_sub(1)).is_some_and(|segment| *segment != S::ITEM)
    }

    fn unicode_digit(&mut self, byte: u8, digits: u8, code: u32) {
        let code = code * 16 + char::from(byte).to_digit(16).unwrap_or(0);
        if digits < 3 {
            self.state = ScanState::Unicode { digits: digits + 1, code };
            return;
        }
        match char::from_u32(code) {
            Some(character) => self.extend(character.encode_utf8(&mut [0; 4]).as_bytes()),
            // Half of a surrogate pair, whose character has four bytes.
            None => self.extend(b"??"),
        }
        self.state = ScanState::String;
    }

    fn extend(&mut self, bytes: &[u8]) {
        let kept = self.length.min(MAX_PREFIX_BYTES as u64) as usize;
        self.prefix.iter_mut().skip(kept).zip(bytes).for_each(|(slot, byte)| *slot = *byte);
        self.length += bytes.len() as u64;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Identifies a name by its first letter.
    impl PathSegment for char {
        const ITEM: Self = '#';

        fn from_name(name: &[u8]) -> Self {
            name.first().map_or('?', |byte| char::from(*byte))
        }
    }

    /// Each string's path and length, and each literal's path and text.
    fn values(json: &str) -> String {
        let mut found = Vec::new();
        let mut visit = |path: &[char], token: JsonToken| {
            let path = String::from_iter(path);
            match token {
                JsonToken::String { length, .. } => found.push(format!("{path}:{length}")),
                JsonToken::Literal(word) => found.push(format!("{path}={}", word.escape_ascii())),
                _ => {}
            }
        };
        let mut scanner = JsonScanner::new();
        scanner.scan(json.as_bytes(), &mut visit);
        scanner.end_value(&mut visit);
        found.join(" ")
    }

    #[test]
    fn each_value_is_reported_at_its_path() {
        let json = r#"{"a": [1, {"b": "}\",{", "c": {}}, "xy"], "\u0064": NaN, "e": "cut"#;
        assert_eq!(values(json), "a#=1 a#b:4 a#:2 d=NaN e:3");
    }

    #[test]
    fn string_length_is_independent_of_escaping() {
        assert_eq!(values(r#"["é中😀\n\\", "\u00e9\u4e2d\ud83d\ude00\u000a\u005c"]"#), "#:11 #:11");
    }

    #[test]
    fn path_recovers_after_deep_nesting() {
        let deep = format!(r#"{{"a":{}{},"b":2}}"#, r#"[{"c":"#.repeat(500), "}]".repeat(500));
        assert!(values(&deep).ends_with(" b=2"));
    }
}
