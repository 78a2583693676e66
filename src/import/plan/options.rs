//! The options of an import.

use secrecy::SecretString;

use crate::domain::id::GroupId;
use crate::domain::key::Restrictions;
use crate::import::rows::row::Row;

/// The flags that control planning and applying an import.
pub struct ImportOptions {
    /// The group for rows that name none, and the parent of any groups that are created.
    pub group: Option<GroupId>,
    /// Whether a row's `external_entity_id` selects its group.
    pub group_by_owner: bool,
    pub adopt: bool,
    pub create_groups: bool,
    /// Whether created groups inherit their parent's models.
    pub inherit_models: bool,
    pub with_limits: bool,
    pub sync: bool,
    /// Whether to list active keys that are not in the file.
    pub list_missing: bool,
    /// A key that is known to work, from `--expect-key`.
    pub expected: Option<SecretString>,
}

impl ImportOptions {
    /// The models and limits that this import sets on the row's key.
    pub fn limits_of<'a>(&self, row: &'a Row) -> Option<&'a Restrictions> {
        row.restrictions().filter(|_| self.with_limits)
    }
}
