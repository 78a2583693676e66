//! Checks whether a string looks like a key.
//!
//! A string with characters that keys do not usually contain is *anomalous*. It is imported only if
//! `--expect-key` supplies a working key with the same kind of [`KeyAnomaly`]. The kind also
//! determines the error message.

/// Where a key was found, which determines how reliably it is delimited.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum KeyContext {
    /// A line of a plain list, which could really be a whole table row.
    Line,
    /// A table cell, a YAML value or a filter's output.
    Cell,
    /// A JSON string that has not been through a filter. This is how to import an unusual key
    /// verbatim.
    Exact,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum KeyAnomaly {
    #[error(
        "the key is a password hash or a tagged digest. Salted hashes (bcrypt, PBKDF2, scrypt, Argon2) cannot be adopted; map an unsalted one to `digest` with --map"
    )]
    Hash,
    #[error("the key looks masked or truncated: export the full key")]
    Masked,
    #[error("the key is a reference to a secret stored elsewhere: export the secret itself")]
    Reference,
    #[error(
        "the line contains a space or a delimiter, so it may be more than a key: export with a header, or split it with --map"
    )]
    MultipleFields,
    #[error("the key starts with a quote, which may not be part of it")]
    Quoted,
    #[error("the key contains an invisible or corrupt character")]
    Invisible,
    #[error("the key has spaces inside its quotes")]
    Padded,
    #[error("the key contains a space, so it may not be a key")]
    Spaced,
    #[error("the key starts like NAME=, as in an env file")]
    Assignment,
    #[error("the key contains unusual symbols")]
    Symbols,
}

/// The symbols allowed in a key: those of an RFC 6750 token, and those that no file format uses as
/// syntax.
const KEY_SYMBOLS: &str = "-._~+/@!&^?%";
const HASH_TAGS: [&str; 10] =
    ["2a", "2b", "2y", "argon2", "bcrypt", "md5", "murmur", "pbkdf2", "scrypt", "sha"];
const QUOTES: [char; 7] = ['"', '\'', '`', '‘', '’', '“', '”'];

fn has_usual_characters(key: &str, context: KeyContext) -> bool {
    let mut after_padding = false;
    key.chars().all(|character| {
        // Base64 padding ends a segment, so a letter or digit cannot follow it.
        let follows_padding = std::mem::replace(&mut after_padding, character == '=');
        (character.is_alphanumeric() && !follows_padding)
            || character == '='
            || KEY_SYMBOLS.contains(character)
            || (context != KeyContext::Line && "|:".contains(character))
    })
}

fn is_hash(key: &str) -> bool {
    let tagged = key.trim_start_matches(['$', '{']).split_once(['$', ':', '}']);
    let names_hash = |tag: &str| HASH_TAGS.iter().any(|name| tag.to_lowercase().starts_with(name));
    tagged.is_some_and(|(tag, _)| {
        tag.len() <= 14 && (names_hash(tag) || (key.starts_with('$') && tag.len() == 1))
    })
}

fn is_masked(key: &str) -> bool {
    ["***", "###", "???", "...", "…", "•", "●", "xxxxxxxx", "XXXXXXXX", "REDACTED"]
        .iter()
        .any(|mask| key.contains(mask))
}

fn is_invisible(character: char) -> bool {
    character.is_control()
        || ('\u{200b}'..='\u{200f}').contains(&character)
        || ['\u{ad}', '\u{2060}', '\u{feff}', '\u{fffd}'].contains(&character)
}

/// Returns why `key` does not look like a key, or `None` if it does.
pub fn anomaly(key: &str, context: KeyContext) -> Option<KeyAnomaly> {
    let is_name = |name: &str| {
        name.chars().all(|character| character.is_ascii_alphanumeric() || character == '_')
    };
    Some(if is_hash(key) {
        KeyAnomaly::Hash
    } else if is_masked(key) {
        KeyAnomaly::Masked
    } else if ["://", "${", "{{"].iter().any(|symbol| key.contains(symbol)) {
        KeyAnomaly::Reference
    } else if context == KeyContext::Exact || has_usual_characters(key, context) {
        return None;
    } else if context == KeyContext::Line && key.contains([',', ';', '|', ':', '\t', ' ']) {
        KeyAnomaly::MultipleFields
    } else if key.starts_with(QUOTES) || key.starts_with("=\"") {
        KeyAnomaly::Quoted
    } else if key.contains(is_invisible) {
        KeyAnomaly::Invisible
    } else if key.trim() != key {
        KeyAnomaly::Padded
    } else if key.contains(char::is_whitespace) {
        KeyAnomaly::Spaced
    } else if key.split_once('=').is_some_and(|(name, _)| is_name(name) && name.contains('_')) {
        KeyAnomaly::Assignment
    } else {
        KeyAnomaly::Symbols
    })
}

/// Whether the keys were generated from an alphabet with many symbols. A file format uses only one
/// or two symbols as syntax, so many distinct symbols must be part of the keys.
pub fn is_wide_alphabet<'a>(keys: impl Iterator<Item = &'a str> + Clone) -> bool {
    let is_used = |symbol: &char| keys.clone().any(|key| key.contains(*symbol));
    "!#$%&*()<>?@^~".chars().filter(is_used).count() >= 5
}

/// Whether any word of `text` is long and random enough to be a key or a digest.
pub fn may_contain_key(text: &str) -> bool {
    let words = text.split(|symbol: char| !symbol.is_alphanumeric() && !"-._~+/".contains(symbol));
    words.filter(|word| word.len() >= 16).any(|word| {
        let capitals = word.chars().filter(char::is_ascii_uppercase).count();
        let is_mixed = capitals * 4 > word.len() && word.contains(char::is_lowercase);
        word.len() >= 32 || is_mixed || word.contains(char::is_numeric)
    })
}

/// Truncates a heading or name for display. Misaligned columns can put a key there, so anything
/// like a key is cut to four characters.
pub fn redact(text: &str) -> String {
    let shown = if may_contain_key(text) { 4 } else { 40 };
    let start: String = text.chars().take(shown).collect();
    if start.len() < text.len() { start + "…" } else { start }
}

/// Whether `text` is a substring of `key`, or `key` with its middle masked.
pub fn is_excerpt(text: &str, key: &str) -> bool {
    text.trim().split(['*', '.', '…', '•']).all(|part| key.contains(part))
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: &str = "Zq3vN8xLr5TbW2mKd7HsYc4PjF9aGe6U";

    #[test]
    fn anomalies_depend_on_the_text_and_where_it_was_found() {
        use KeyAnomaly::{
            Assignment, Hash, Invisible, Masked, MultipleFields, Padded, Quoted, Reference, Spaced,
            Symbols,
        };
        // The expected anomaly in a list's line, in a cell, and in a JSON string.
        for (template, expected) in [
            ("sk-KEY", [None; 3]),
            ("a.b_c~d+e/KEY==", [None; 3]),
            ("$2b$12$KEY", [Some(Hash); 3]),
            ("$6$KEY", [Some(Hash); 3]),
            ("pbkdf2_sha256$1000$KEY", [Some(Hash); 3]),
            ("{SHA}KEY", [Some(Hash); 3]),
            ("sk-...abcd", [Some(Masked); 3]),
            ("KEY****", [Some(Masked); 3]),
            ("vault://keys/one", [Some(Reference); 3]),
            ("${API_TOKEN}", [Some(Reference); 3]),
            ("7|KEY", [Some(MultipleFields), None, None]),
            ("user:KEY", [Some(MultipleFields), None, None]),
            ("'KEY", [Some(Quoted), Some(Quoted), None]),
            ("=\"KEY\"", [Some(Quoted), Some(Quoted), None]),
            ("KEY\u{200b}", [Some(Invisible), Some(Invisible), None]),
            (" KEY", [Some(MultipleFields), Some(Padded), None]),
            ("Bearer KEY", [Some(MultipleFields), Some(Spaced), None]),
            ("API_TOKEN=KEY", [Some(Assignment), Some(Assignment), None]),
            ("KEY(1)", [Some(Symbols), Some(Symbols), None]),
        ] {
            let key = template.replace("KEY", KEY);
            let contexts = [KeyContext::Line, KeyContext::Cell, KeyContext::Exact];
            assert_eq!(contexts.map(|context| anomaly(&key, context)), expected, "{template:?}");
        }
    }

    #[test]
    fn a_wide_alphabet_has_five_distinct_symbols_across_all_keys() {
        for (keys, expected) in [
            (&["a!#", "b$%", "c&"][..], true),
            (&["a!#", "b$%", "c!#"], false),
            (&["a,b;c|d:e-f_g"], false),
            (&[], false),
        ] {
            assert_eq!(is_wide_alphabet(keys.iter().copied()), expected, "{keys:?}");
        }
    }

    #[test]
    fn a_possible_key_is_a_long_random_looking_word() {
        for (text, expected) in [
            (KEY, true),
            ("abcdefghijklmno1", true),
            ("abcdefghijklmn1", false),
            ("aBcDeFgHiJkLmNoP", true),
            ("abcdefghijklmnopqrstuvwxyzabcdef", true),
            ("token: abcdefghijklmno1, old", true),
            ("external_entity_id", false),
            ("rateLimitTimeWindow", false),
            ("EXTERNAL_ENTITY_ID", false),
            ("a long sentence with 1 number in it", false),
        ] {
            assert_eq!(may_contain_key(text), expected, "{text}");
        }
    }

    #[test]
    fn redact_truncates_possible_keys_and_long_text() {
        let long = "word ".repeat(9);
        let truncated = "word ".repeat(8) + "…";
        for (text, expected) in [("Zoë", "Zoë"), (KEY, "Zq3v…"), (&long, &truncated)] {
            assert_eq!(redact(text), expected);
        }
    }

    #[test]
    fn an_excerpt_is_part_of_the_key_or_the_key_masked() {
        for (text, expected) in [
            ("Zq3v", true),
            (" Ge6U ", true),
            ("Zq3v...Ge6U", true),
            ("Zq****6U", true),
            ("zq3v", false),
            ("Zq3v…nope", false),
        ] {
            assert_eq!(is_excerpt(text, KEY), expected, "{text}");
        }
    }
}
