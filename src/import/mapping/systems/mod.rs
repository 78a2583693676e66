//! The source systems that `--from` supports. Each is a jq filter, configured by directives in its
//! comments:
//!
//! - `detect`: sets of field names, separated by `|`. A file that has every field of one set is
//!   detected as this system's export.
//! - `requires`: the columns that a table must have to show which keys are inactive.
//! - `slurp`: the filter needs all of a JSON file's records at once. The value gives the reason.
//! - `caveat`: what else can make the system reject a key, but appears in no export.
//!
//! A filter must apply every other check that its system makes on a key, or list it in the row's
//! `not_carried` or `unknown`. The command in `exports/` produces a file with nothing `unknown`.

use std::collections::HashSet;

use serde_json::Value;

use crate::import::heuristics::heading::normalise;

pub struct SourceSystem {
    pub name: &'static str,
    pub filter: &'static str,
    export: &'static str,
}

macro_rules! systems {
    ($($name:literal),*) => {
        &[$(SourceSystem {
            name: $name,
            filter: include_str!(concat!($name, ".jq")),
            export: include_str!(concat!("exports/", $name, ".sh")),
        }),*]
    };
}

pub const SYSTEMS: &[SourceSystem] = systems![
    "aws",
    "kong",
    "apisix",
    "azure",
    "apigee",
    "zuplo",
    "one-api",
    "open-webui",
    "drf",
    "litellm",
    "unkey",
    "better-auth",
    "sanctum",
    "drf-api-key"
];

impl SourceSystem {
    pub fn named(name: &str) -> Option<&'static Self> {
        SYSTEMS.iter().find(|system| system.name == name)
    }

    /// Returns the first system whose `detect` directive matches these field names.
    pub fn detect<'a>(names: impl IntoIterator<Item = &'a String>) -> Option<&'static Self> {
        let names: HashSet<String> = names.into_iter().map(|name| normalise(name)).collect();
        let is_present = |field_sets: &str| {
            field_sets.split_whitespace().all(|field| names.contains(&normalise(field)))
        };
        SYSTEMS.iter().find(|system| {
            system
                .directive("detect")
                .is_some_and(|field_sets| field_sets.split('|').any(is_present))
        })
    }

    /// Detects the system from the field names of a record, at any depth.
    pub fn detect_in_record(record: &Value) -> Option<&'static Self> {
        let (mut names, mut pending) = (Vec::new(), vec![record]);
        while let Some(value) = pending.pop() {
            match value {
                Value::Object(object) => {
                    names.extend(object.keys());
                    pending.extend(object.values());
                }
                Value::Array(elements) => pending.extend(elements.first()),
                _ => {}
            }
        }
        Self::detect(names)
    }

    fn directive(&self, name: &str) -> Option<&'static str> {
        self.filter
            .lines()
            .find_map(|line| line.strip_prefix("# ")?.strip_prefix(name)?.strip_prefix(": "))
    }

    pub fn missing_column(&self, headings: &[String]) -> Option<&'static str> {
        let mut needed = self.directive("requires")?.split_whitespace();
        needed.find(|name| !headings.iter().any(|heading| normalise(heading) == normalise(name)))
    }

    /// The shell command that exports every column the filter reads. It may span several lines.
    pub fn export_command(&self) -> &'static str {
        self.export.trim_end()
    }

    /// A note about the checks that even the output of `export_command` does not include.
    pub fn caveat(&self) -> Option<String> {
        self.directive("caveat")
            .map(|what| format!("an export from {} does not show {what}", self.name))
    }

    pub fn needs_slurp(&self) -> bool {
        self.directive("slurp").is_some()
    }
}
