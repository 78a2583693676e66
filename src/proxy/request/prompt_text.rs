//! Measures how much of a request body is text that the model will read.
//!
//! Images, audio, files and encrypted reasoning (*blobs*) are long in base64 but cheap in tokens,
//! so they are excluded. A blob must have both a blob's field name and a blob's content, since
//! neither is enough alone: a Chinese document appears under `data` just as an image does, and a
//! pasted gene sequence is valid base64.

use memchr::memchr_iter;

use super::json::{JsonKind, JsonValue, escape, short_string, values};

/// A prompt may be given as token ids. Each counts as the text of one token.
const BYTES_PER_ID: usize = 4;
/// No API nests a blob deeper than this. Everything deeper counts as text, so that a deeply nested
/// body needs no state per level.
const MAX_BLOB_DEPTH: usize = 16;

/// What a field's name implies about its value. Array elements inherit the array's role.
#[derive(Clone, Copy, PartialEq, Eq)]
enum FieldRole {
    Ordinary,
    MayBeBlob,
    /// A tool's definition or arguments, whose field names are user-defined. The model reads all of
    /// it.
    Verbatim,
}

impl FieldRole {
    fn for_name(name: &str, depth: usize) -> Self {
        match name {
            "audio" | "audio_data" | "audio_url" | "data" | "file_data" | "file_url" | "image"
            | "image_data" | "image_embeds" | "image_url" | "images" | "multimodal_data"
            | "result" | "url" | "video_data" | "video_url" => Self::MayBeBlob,
            "encrypted_content" | "encrypted_index" | "signature" | "thought_signature" => {
                Self::MayBeBlob
            }
            "arguments" | "documents" | "functions" | "tools" => Self::Verbatim,
            // The top-level `input` is the prompt of the Responses API.
            "input" if depth > 0 => Self::Verbatim,
            _ => Self::Ordinary,
        }
    }
}

/// An array or object that encloses the current value.
struct Container {
    role: FieldRole,
    /// Whether it has `"type": "text"`, as the source of a plain document does.
    is_text_type: bool,
    /// The size of its `data`, if that looks like a blob. It counts as text after all if `type`,
    /// which may come later, says so.
    blob_bytes: usize,
}

/// The bytes of text in `json`, which is the value of the body's member `name`.
pub fn text_bytes(name: &str, json: &str) -> usize {
    let (mut levels, mut bytes) = (Vec::<Container>::new(), 0);
    for value in values(json) {
        bytes += close_levels(&mut levels, value.depth);
        let own_name = value.name.and_then(short_string);
        let role = match (levels.last(), &own_name) {
            (None, _) => FieldRole::for_name(name, 0),
            _ if value.depth > MAX_BLOB_DEPTH => FieldRole::Verbatim,
            (Some(outer), Some(name)) if outer.role != FieldRole::Verbatim => {
                FieldRole::for_name(name, value.depth)
            }
            (Some(outer), _) => outer.role,
        };
        match value {
            JsonValue { kind: JsonKind::Container, depth: ..=MAX_BLOB_DEPTH, .. } => {
                levels.push(Container { role, is_text_type: false, blob_bytes: 0 });
            }
            JsonValue { kind: JsonKind::Number, depth: 1.., name: None } => bytes += BYTES_PER_ID,
            JsonValue { kind: JsonKind::String(string), .. } => {
                let is_blob = role == FieldRole::MayBeBlob && looks_like_blob(string.raw);
                bytes += if is_blob { 0 } else { string.length };
                if let Some(outer) = levels.last_mut() {
                    if is_blob && own_name.as_deref() == Some("data") {
                        outer.blob_bytes += string.length;
                    }
                    outer.is_text_type |=
                        own_name.as_deref() == Some("type") && string.raw == "\"text\"";
                }
            }
            _ => {}
        }
    }
    bytes + close_levels(&mut levels, 0)
}

/// Pops the levels at `depth` and deeper, and returns the apparent blob bytes that proved to be
/// text.
fn close_levels(levels: &mut Vec<Container>, depth: usize) -> usize {
    let left = levels.drain(depth.min(levels.len())..);
    left.filter(|level| level.is_text_type).map(|level| level.blob_bytes).sum()
}

/// Whether a quoted string is base64, bare or in a `data:` URL, or else a link.
fn looks_like_blob(raw: &str) -> bool {
    let text = raw.get(1..raw.len() - 1).unwrap_or_default();
    if text.starts_with("http://") || text.starts_with("https://") {
        return text.bytes().all(|byte| byte.is_ascii_graphic());
    }
    let in_url = text.strip_prefix("data:").and_then(|url| url.split_once(";base64,"));
    let encoded = in_url.map_or(text, |(_, encoded)| encoded).as_bytes();
    // With no early exit inside a block, the compiler tests many bytes at once.
    let is_plain = |block: &[u8]| {
        block.iter().fold(true, |so_far, byte| so_far & (is_base64(*byte) | (*byte == b'\\')))
    };
    // Encoders insert line breaks, and some escape `/`, `+` or `=`. Other escapes mean text: Python
    // escapes all Chinese characters, leaving only letters, digits and backslashes.
    let is_allowed_escape = |at: usize| {
        let byte = encoded.get(at..).and_then(escape).and_then(|(unit, _)| unit.try_into().ok());
        byte.is_some_and(|byte| is_base64(byte) || byte == b'\n' || byte == b'\r')
    };
    encoded.chunks(256).all(is_plain) && memchr_iter(b'\\', encoded).all(is_allowed_escape)
}

/// In the standard or the URL-safe alphabet.
fn is_base64(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() | matches!(byte, b'+' | b'/' | b'=' | b'-' | b'_')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_has_the_same_length_however_it_is_escaped() {
        for raw in [r#""é中😀\n\"/""#, r#""\u00e9\u4e2d\ud83d\ude00\u000a\u0022\/""#] {
            assert_eq!(text_bytes("prompt", raw), 12);
        }
    }

    #[test]
    fn blobs_are_excluded_in_every_api_format() {
        for json in [
            r#"[{"image_url": {"url": "data:image/png;base64,QUJD"}}]"#,
            r#"[{"image_url": "data:image\/png;base64,QU\/\u002b\r\nJD\u003d"}]"#,
            r#"[{"image_url": {"url": "https://example.com/a.png?b=c"}}]"#,
            r#"[{"content": [{"source": {"data": "QUJD"}}, {"input_audio": {"data": "QUJD"}}]}]"#,
            r#"[{"images": ["QUJD", "QUJD"]}, {"file": {"file_data": "QUJD"}}]"#,
            r#"[{"encrypted_content": "gAAA-_=="}, {"signature": "QUJD"}]"#,
        ] {
            assert_eq!(text_bytes("input", json), 0, "{json}");
        }
    }

    #[test]
    fn blob_needs_both_a_blob_field_and_blob_content() {
        for (json, bytes) in [
            (r#"[{"source": {"data": "中文"}}]"#, 6),
            (r#"[{"source": {"data": "\u4e2d\u6587"}}]"#, 6),
            (r#"[{"url": "data: a b"}, {"data": "a,b"}]"#, 12),
            (r#"[{"content": "ACGT"}, {"data": {"note": "ACGT"}}]"#, 8),
            (r#"[{"data": "ACGT", "type": "text"}, {"data": "QUJD"}]"#, 8),
            (r#"[{"data": "QUJD"}, {"type": "text", "data": "ACGT"}]"#, 8),
            (r#"[{"type": "text", "thought_signature": "QUJD"}]"#, 4),
            (r#"[{"input": {"rows": [{"data": "ACGT"}]}}, {"data": "QUJD"}]"#, 4),
        ] {
            assert_eq!(text_bytes("messages", json), bytes, "{json}");
        }
    }
}
