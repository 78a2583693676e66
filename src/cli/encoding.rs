//! Detects the encoding of an input file and decodes it to text.

use std::borrow::Cow;

use anyhow::{Context, Result, bail, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

pub struct DecodedText {
    pub text: String,
    /// Whether some lines were invalid UTF-8 and were decoded as Windows-1252. If so, only ASCII
    /// characters are reliable.
    pub is_guess: bool,
}

/// Decodes UTF-8 or UTF-16, with or without a byte order mark, falling back to Windows-1252.
pub fn decode(mut bytes: Vec<u8>) -> Result<DecodedText> {
    match bytes.as_slice() {
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            bail!("the file is a workbook or an archive: save it as CSV")
        }
        [0x1f, 0x8b, ..] => bail!("the file is gzip-compressed: decompress it first"),
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            bail!("the file is UTF-32: save it as UTF-8")
        }
        _ => {}
    }
    let from_bom = Encoding::for_bom(&bytes).map(|(encoding, _)| encoding);
    let (mut text, is_guess) = match from_bom.or_else(|| detect_utf16(&bytes)) {
        Some(encoding) if encoding != UTF_8 => {
            let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes);
            (
                text.with_context(|| format!("the file is not valid {}", encoding.name()))?
                    .into_owned(),
                false,
            )
        }
        _ => {
            // Some editors keep a UTF-8 byte order mark when they save in a legacy code page.
            bytes.drain(..if from_bom.is_some() { 3 } else { 0 });
            String::from_utf8(bytes).map(|text| (text, false)).unwrap_or_else(|error| {
                let lines = error.as_bytes().split_inclusive(|byte| b"\r\n".contains(byte));
                (lines.map(utf8_or_windows_1252).collect(), true)
            })
        }
    };
    text.drain(..text.len() - text.trim_start_matches('\u{feff}').len());
    // DOS ends a file with Ctrl-Z.
    text.truncate(text.trim_end_matches('\u{1a}').len());
    ensure!(!text.contains('\0'), "the file is not text: it contains NUL bytes");
    Ok(DecodedText { text, is_guess })
}

/// Decodes a single line, so that one invalid byte does not garble the rest of a UTF-8 file.
fn utf8_or_windows_1252(line: &[u8]) -> Cow<'_, str> {
    str::from_utf8(line)
        .map_or_else(|_| WINDOWS_1252.decode_without_bom_handling(line).0, Cow::from)
}

/// Detects UTF-16 without a byte order mark. Input files are mostly ASCII, which in UTF-16 makes
/// every other byte zero.
fn detect_utf16(bytes: &[u8]) -> Option<&'static Encoding> {
    let start = bytes.get(..256).unwrap_or(bytes);
    let mostly_zero = |first: usize| {
        start.iter().skip(first).step_by(2).filter(|byte| **byte == 0).count() > start.len() / 4
    };
    [(1, UTF_16LE), (0, UTF_16BE)]
        .into_iter()
        .find(|(first, _)| mostly_zero(*first))
        .map(|(_, encoding)| encoding)
}
