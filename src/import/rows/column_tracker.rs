//! The headings that a file has shown so far: what each means, and which were read or ignored.

use std::collections::{BTreeSet, HashMap};

use crate::import::heuristics::heading::Role;
use crate::import::heuristics::key_shape::may_hold_key;
use crate::import::mapping::filter::Filter;

/// JSON can have new field names in every row, so what is remembered of them has to be bounded.
const MOST_HEADINGS: usize = 200;

#[derive(Default)]
pub struct Columns {
    /// Working out a role takes many comparisons, and most rows repeat the headings of the last.
    roles: HashMap<String, Role>,
    read: BTreeSet<String>,
    ignored: BTreeSet<String>,
}

impl Columns {
    pub fn role(&mut self, heading: &str) -> Role {
        if let Some(role) = self.roles.get(heading) {
            return *role;
        }
        let role = Role::of(heading);
        if self.roles.len() < MOST_HEADINGS {
            self.roles.insert(heading.to_owned(), role);
        }
        role
    }

    /// Records the heading for the report, unless it could be a key, which must not be shown.
    pub fn list(&mut self, heading: &str, role: Role) {
        let (heading, is_read) = (
            heading.trim_end(),
            matches!(role, Role::Column(_) | Role::Term(_) | Role::Status { .. }),
        );
        let list = if is_read { &mut self.read } else { &mut self.ignored };
        if list.len() < MOST_HEADINGS
            && !list.contains(heading)
            && !heading.is_empty()
            && !may_hold_key(heading)
        {
            list.insert(heading.to_owned());
        }
    }

    /// The columns that were read, and those that were not. A table's own `headings` count where
    /// `filter` stood between them and the rows.
    pub fn read_and_ignored(
        &self,
        filter: Option<&Filter>,
        mut headings: Vec<String>,
    ) -> (Vec<String>, Vec<String>) {
        let mut ignored = Vec::from_iter(self.ignored.iter().cloned());
        let Some(filter) = filter else { return (self.read.iter().cloned().collect(), ignored) };
        headings.retain(|heading| {
            !heading.is_empty() && !may_hold_key(heading) && !self.ignored.contains(heading)
        });
        let is_read = |heading: &String| filter.names(heading) || self.read.contains(heading);
        ignored.extend(headings.extract_if(.., |heading| !is_read(heading)));
        (headings, ignored)
    }
}
