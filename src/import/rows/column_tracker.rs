//! Tracks the headings found in a file: the role of each, and whether it was read or ignored.

use std::collections::{BTreeSet, HashMap};

use crate::import::heuristics::heading::HeadingRole;
use crate::import::heuristics::key_shape::may_contain_key;
use crate::import::mapping::filter::JqFilter;

/// Every JSON row can have new field names, so the number tracked must be bounded.
const MAX_HEADINGS: usize = 200;

#[derive(Default)]
pub struct ColumnTracker {
    /// A cache: inferring a role takes many comparisons, and most rows have the same headings.
    roles: HashMap<String, HeadingRole>,
    read: BTreeSet<String>,
    ignored: BTreeSet<String>,
}

impl ColumnTracker {
    pub fn role(&mut self, heading: &str) -> HeadingRole {
        if let Some(role) = self.roles.get(heading) {
            return *role;
        }
        let role = HeadingRole::of(heading);
        if self.roles.len() < MAX_HEADINGS {
            self.roles.insert(heading.to_owned(), role);
        }
        role
    }

    /// Records the heading for the summary, unless it could be a key, which must not be shown.
    pub fn record(&mut self, heading: &str, role: HeadingRole) {
        let (heading, is_read) = (
            heading.trim_end(),
            matches!(
                role,
                HeadingRole::Column(_) | HeadingRole::PolicyField(_) | HeadingRole::Status { .. }
            ),
        );
        let list = if is_read { &mut self.read } else { &mut self.ignored };
        if list.len() < MAX_HEADINGS
            && !list.contains(heading)
            && !heading.is_empty()
            && !may_contain_key(heading)
        {
            list.insert(heading.to_owned());
        }
    }

    /// Returns the columns that were read and those that were ignored. With a `filter`, these are
    /// the table's own `headings`, not only those of the filter's output.
    pub fn read_and_ignored(
        &self,
        filter: Option<&JqFilter>,
        mut headings: Vec<String>,
    ) -> (Vec<String>, Vec<String>) {
        let mut ignored = Vec::from_iter(self.ignored.iter().cloned());
        let Some(filter) = filter else { return (self.read.iter().cloned().collect(), ignored) };
        headings.retain(|heading| {
            !heading.is_empty() && !may_contain_key(heading) && !self.ignored.contains(heading)
        });
        let is_read = |heading: &String| filter.reads_field(heading) || self.read.contains(heading);
        ignored.extend(headings.extract_if(.., |heading| !is_read(heading)));
        (headings, ignored)
    }
}
