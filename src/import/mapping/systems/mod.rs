//! The systems that `--from` knows. Each is one jq filter, whose comments say how to treat it:
//!
//! - `signs`: sets of field names, between bars. A file with all of one set is this system's.
//! - `needs`: the columns without which a table cannot say which keys are dead.
//! - `whole`: the filter has to see all of a JSON file at once.
//! - `beyond`: what else can refuse a key there, and is in no export.
//!
//! A filter reads every other check that its system makes on a key, or names it in the row's
//! `not_carried` or `unknown`. The command in `exports` gives a file that leaves nothing unknown.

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

    /// The system whose signs are among these field names.
    pub fn detect<'a>(names: impl IntoIterator<Item = &'a String>) -> Option<&'static Self> {
        let names: HashSet<String> = names.into_iter().map(|name| normalise(name)).collect();
        let is_present = |field_sets: &str| {
            field_sets.split_whitespace().all(|field| names.contains(&normalise(field)))
        };
        SYSTEMS.iter().find(|system| {
            system
                .directive("signs")
                .is_some_and(|field_sets| field_sets.split('|').any(is_present))
        })
    }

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
        let mut needed = self.directive("needs")?.split_whitespace();
        needed.find(|name| !headings.iter().any(|heading| normalise(heading) == normalise(name)))
    }

    /// The shell command whose output has every column that the filter reads. It may span lines.
    pub fn export_command(&self) -> &'static str {
        self.export.trim_end()
    }

    /// A note on the checks that even the output of `export_command` cannot show.
    pub fn caveat(&self) -> Option<String> {
        self.directive("beyond")
            .map(|what| format!("the export of {} cannot show {what}", self.name))
    }

    pub fn needs_slurp(&self) -> bool {
        self.directive("whole").is_some()
    }
}
