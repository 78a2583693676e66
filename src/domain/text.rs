//! User-supplied text: its maximum length, and escaping against terminal and log injection.

/// The maximum length of a group's name, a slug, and an id that a client chooses.
pub const MAX_TEXT_LENGTH: usize = 255;

/// Writes control characters, line separators and direction overrides as `\uXXXX`.
/// That is also JSON's escape, so compact JSON keeps its meaning.
pub fn escape_control(text: &str) -> String {
    // Nearly every log line is plain ASCII.
    if text.is_ascii() && !text.bytes().any(|byte| byte.is_ascii_control()) {
        return text.to_owned();
    }
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        match character {
            '\0'..='\x1f'
            | '\x7f'..='\u{9f}'
            | '\u{61c}'
            | '\u{200e}'..='\u{200f}'
            | '\u{2028}'..='\u{202e}'
            | '\u{2066}'..='\u{2069}' => escaped.push_str(&format!("\\u{:04x}", character as u32)),
            _ => escaped.push(character),
        }
    }
    escaped
}
