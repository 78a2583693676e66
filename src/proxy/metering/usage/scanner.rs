//! Scans JSON that arrives in pieces, and tells a visitor where each value stands.
//!
//! A reply may be of any size, and so may one string in it, which a parser would hold whole. This
//! keeps only the path to the current value and the start of that value, and never allocates. It
//! does not validate either: what a reply says before it is cut off, or beside Python's `NaN`, still
//! counts.

use memchr::memchr2;

/// Deeper values are all reported at the path of their ancestor at this depth.
const MAX_DEPTH: usize = 12;
/// Longer than any name, word or number that a visitor looks for.
const MAX_WORD: usize = 32;

/// One step of a path: into an array, or into an object's member, by its name.
pub trait Step: Copy + PartialEq {
    const ITEM: Self;
    fn named(name: &[u8]) -> Self;
}

#[derive(Clone, Copy)]
pub enum Token<'a> {
    /// The start of an object or an array.
    Open,
    Close,
    /// A member's name, at the path of its value. The length is in bytes.
    Name {
        length: u64,
    },
    /// `length` is that of the whole string in UTF-8, and `start` is its first few bytes.
    String {
        start: &'a [u8],
        length: u64,
    },
    /// A number, `true`, `false` or `null`.
    Literal(&'a [u8]),
}

#[derive(Clone, Copy, PartialEq)]
enum Within {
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

pub struct Scanner<S> {
    path: [S; MAX_DEPTH],
    depth: usize,
    within: Within,
    expects_name: bool,
    /// The start of the current string or literal, and its whole length so far.
    word: [u8; MAX_WORD],
    length: u64,
}

impl<S: Step> Scanner<S> {
    pub fn new() -> Self {
        Self {
            path: [S::ITEM; MAX_DEPTH],
            depth: 0,
            within: Within::Structure,
            expects_name: false,
            word: [0; MAX_WORD],
            length: 0,
        }
    }

    pub fn scan(&mut self, mut bytes: &[u8], visit: &mut impl FnMut(&[S], Token)) {
        while let Some((&byte, mut rest)) = bytes.split_first() {
            match self.within {
                Within::String => {
                    let end = memchr2(b'"', b'\\', bytes).unwrap_or(bytes.len());
                    let (text, after) = bytes.split_at(end);
                    self.extend(text);
                    match after.first() {
                        Some(b'"') => self.end_value(visit),
                        Some(_) => self.within = Within::Escape,
                        None => {}
                    }
                    rest = after.get(1..).unwrap_or_default();
                }
                Within::Escape if byte == b'u' => {
                    self.within = Within::Unicode { digits: 0, code: 0 };
                }
                // Each of the other escapes stands for one byte that no word of interest has.
                Within::Escape => {
                    self.extend(b"\\");
                    self.within = Within::String;
                }
                Within::Unicode { digits, code } => self.unicode_digit(byte, digits, code),
                Within::Structure | Within::Literal => self.structure(byte, visit),
            }
            bytes = rest;
        }
    }

    /// Reports the value that the input has stopped in, if any.
    pub fn end_value(&mut self, visit: &mut impl FnMut(&[S], Token)) {
        let length = std::mem::take(&mut self.length);
        let start = self.word.get(..length.min(MAX_WORD as u64) as usize).unwrap_or_default();
        let token = match std::mem::replace(&mut self.within, Within::Structure) {
            Within::Structure => return,
            Within::Literal => Token::Literal(start),
            _ if self.expects_name => {
                if let Some(step) = self.path.get_mut(self.depth.wrapping_sub(1)) {
                    *step = S::named(start);
                }
                Token::Name { length }
            }
            _ => Token::String { start, length },
        };
        visit(self.path(), token);
    }

    pub fn is_outside_any_container(&self) -> bool {
        self.depth == 0
    }

    fn path(&self) -> &[S] {
        self.path.get(..self.depth).unwrap_or(&self.path)
    }

    fn structure(&mut self, byte: u8, visit: &mut impl FnMut(&[S], Token)) {
        if !matches!(byte, b'{' | b'}' | b'[' | b']' | b'"' | b':' | b',' | ..=b' ') {
            self.within = Within::Literal;
            return self.extend(&[byte]);
        }
        if self.within == Within::Literal {
            self.end_value(visit);
        }
        match byte {
            b'"' => self.within = Within::String,
            b':' => self.expects_name = false,
            b',' => self.expects_name = self.is_in_object(),
            b'{' | b'[' => {
                visit(self.path(), Token::Open);
                if let Some(step) = self.path.get_mut(self.depth) {
                    *step = if byte == b'[' { S::ITEM } else { S::named(b"") };
                }
                self.depth = self.depth.saturating_add(1);
                self.expects_name = self.is_in_object();
            }
            b'}' | b']' if self.depth > 0 => {
                self.depth -= 1;
                self.expects_name = false;
                visit(self.path(), Token::Close);
            }
            _ => {}
        }
    }

    fn is_in_object(&self) -> bool {
        self.path.get(self.depth.wrapping_sub(1)).is_some_and(|step| *step != S::ITEM)
    }

    fn unicode_digit(&mut self, byte: u8, digits: u8, code: u32) {
        let code = code * 16 + char::from(byte).to_digit(16).unwrap_or(0);
        if digits < 3 {
            self.within = Within::Unicode { digits: digits + 1, code };
            return;
        }
        match char::from_u32(code) {
            Some(letter) => self.extend(letter.encode_utf8(&mut [0; 4]).as_bytes()),
            // Half of a surrogate pair, whose letter has four bytes.
            None => self.extend(b"??"),
        }
        self.within = Within::String;
    }

    fn extend(&mut self, bytes: &[u8]) {
        let kept = self.length.min(MAX_WORD as u64) as usize;
        self.word.iter_mut().skip(kept).zip(bytes).for_each(|(room, byte)| *room = *byte);
        self.length += bytes.len() as u64;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A name is known by its first letter.
    impl Step for char {
        const ITEM: Self = '#';

        fn named(name: &[u8]) -> Self {
            name.first().map_or('?', |byte| char::from(*byte))
        }
    }

    /// Each string's path and length, and each literal's path and text.
    fn values(json: &str) -> String {
        let mut found = Vec::new();
        let mut visit = |path: &[char], token: Token| {
            let path = String::from_iter(path);
            match token {
                Token::String { length, .. } => found.push(format!("{path}:{length}")),
                Token::Literal(word) => found.push(format!("{path}={}", word.escape_ascii())),
                _ => {}
            }
        };
        let mut scanner = Scanner::new();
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
    fn a_string_is_as_long_as_its_text_however_that_is_escaped() {
        assert_eq!(values(r#"["é中😀\n\\", "\u00e9\u4e2d\ud83d\ude00\u000a\u005c"]"#), "#:11 #:11");
    }

    #[test]
    fn the_path_is_found_again_after_any_depth() {
        let deep = format!(r#"{{"a":{}{},"b":2}}"#, r#"[{"c":"#.repeat(500), "}]".repeat(500));
        assert!(values(&deep).ends_with(" b=2"));
    }
}
