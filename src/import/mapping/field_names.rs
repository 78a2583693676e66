//! Finds the field names in a filter's source. Table headings are matched to them ignoring case and
//! punctuation, since export tools change both.
//!
//! The scan is textual, so it includes the filter's comments.

use std::collections::{BTreeSet, HashMap, HashSet};

use crate::import::heuristics::heading::normalise;

#[derive(Default)]
pub struct FieldNames {
    /// The normalised names of the fields whose values the filter reads.
    read: HashSet<String>,
    /// Each spelling of a field in the filter, by normalised name.
    spellings: HashMap<String, BTreeSet<String>>,
}

impl FieldNames {
    pub fn of(source: &str) -> Self {
        let mut names = Self::default();
        let listed = strings_after(source, "any_set(").flat_map(str::split_whitespace);
        for name in accessed_fields(source).chain(listed).filter(|name| !normalise(name).is_empty())
        {
            names.read.insert(normalise(name));
            names.add_spelling(name);
        }
        for call in ["has(", "getpath(["] {
            strings_after(source, call).for_each(|name| names.add_spelling(name));
        }
        names
    }

    fn add_spelling(&mut self, name: &str) {
        self.spellings.entry(normalise(name)).or_default().insert(name.to_owned());
    }

    pub fn reads(&self, heading: &str) -> bool {
        self.read.contains(&normalise(heading))
    }

    /// The names that the filter uses for a heading, or the heading itself if there are none.
    pub fn spellings<'a>(&'a self, heading: &'a str) -> Vec<&'a str> {
        let spellings = self.spellings.get(&normalise(heading));
        spellings.map_or(vec![heading], |all| all.iter().map(String::as_str).collect())
    }
}

/// The names that follow a dot, as in `.token` or `."api key"`, or are shorthand, as in `{key}`.
fn accessed_fields(source: &str) -> impl Iterator<Item = &str> {
    source.match_indices(['.', '{', ',']).filter_map(|(at, mark)| {
        let rest = source.get(at + 1..)?;
        let rest = if mark == "." { rest.trim_start_matches('[') } else { rest.trim_start() };
        let length = rest
            .find(|character: char| !character.is_alphanumeric() && character != '_')
            .unwrap_or(rest.len());
        let (word, after) = rest.split_at(length);
        let is_shorthand = |after: &str| after.trim_start().starts_with([',', '}']);
        let (name, after) = quoted(rest).unwrap_or((word, after));
        let is_field = mark == "." || (is_shorthand(after) && (mark == "{" || name == word));
        is_field.then_some(name)
    })
}

/// The string literal that follows each occurrence of `opening`.
fn strings_after<'a>(source: &'a str, opening: &'a str) -> impl Iterator<Item = &'a str> {
    source.split(opening).skip(1).filter_map(|rest| Some(quoted(rest.trim_start())?.0))
}

/// Splits the string literal at the start of `text` from what follows it.
fn quoted(text: &str) -> Option<(&str, &str)> {
    text.strip_prefix('"')?.split_once('"')
}

#[cfg(test)]
mod tests {
    use super::FieldNames;

    #[test]
    fn headings_map_to_the_spelling_that_the_filter_uses() {
        for (source, heading, spelling, is_read) in [
            (".api_key", "API Key", "api_key", true),
            (r#"."api key""#, "ApiKey", "api key", true),
            (r#"{"api key", name}"#, "ApiKey", "api key", true),
            ("{key, name}", "NAME", "name", true),
            (r#"any_set("a max_budget")"#, "Max Budget", "max_budget", true),
            (r#"has("role")"#, "ROLE", "role", false),
            (".key = .Key", "KEY", "Key|key", true),
            (r#"{key: getpath(["Key"])} | .key"#, "Key", "Key|key", true),
            (r#"{digest: .token, type: "TOKEN"}"#, "TOKEN", "token", true),
            (".Key, .key_type", "key", "Key", true),
            (r#"["a", "revoked", "b"]"#, "Revoked", "Revoked", false),
        ] {
            let names = FieldNames::of(source);
            assert_eq!(names.spellings(heading).join("|"), spelling, "{source}");
            assert_eq!(names.reads(heading), is_read, "{source}");
        }
    }
}
