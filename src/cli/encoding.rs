//! Bytes to text, for every file that a person may have saved.

use std::borrow::Cow;

use anyhow::{Context, Result, bail, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

pub struct DecodedText {
    pub text: String,
    /// Some lines were not Unicode and were read as Windows-1252, so only ASCII is certain.
    pub is_guess: bool,
}

pub fn decode(mut bytes: Vec<u8>) -> Result<DecodedText> {
    match bytes.as_slice() {
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            bail!("it is a workbook or an archive: save it as CSV")
        }
        [0x1f, 0x8b, ..] => bail!("it is compressed with gzip: unpack it first"),
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => bail!("it is UTF-32: save it as UTF-8"),
        _ => {}
    }
    let from_bom = Encoding::for_bom(&bytes).map(|(encoding, _)| encoding);
    let (mut text, is_guess) = match from_bom.or_else(|| detect_utf16(&bytes)) {
        Some(encoding) if encoding != UTF_8 => {
            let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes);
            (
                text.with_context(|| format!("it is damaged {}", encoding.name()))?.into_owned(),
                false,
            )
        }
        _ => {
            // Some editors leave the mark on a file that they go on to save in a code page.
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
    ensure!(!text.contains('\0'), "it is not text: it holds NUL bytes");
    Ok(DecodedText { text, is_guess })
}

/// By line, so that one stray byte does not garble a whole UTF-8 file.
fn utf8_or_windows_1252(line: &[u8]) -> Cow<'_, str> {
    str::from_utf8(line)
        .map_or_else(|_| WINDOWS_1252.decode_without_bom_handling(line).0, Cow::from)
}

/// These files are mostly ASCII, which in UTF-16 makes every other byte zero.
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
