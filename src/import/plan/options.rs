//! The options of an import.

use secrecy::SecretString;

use crate::domain::id::GroupId;
use crate::domain::key::Restrictions;
use crate::import::heuristics::budgets::SourceBudget;
use crate::import::heuristics::heading::PolicyField;
use crate::import::rows::policy::KeyPolicy;
use crate::import::rows::row::{GroupRef, Row};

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
    pub with_budgets: bool,
    pub sync: bool,
    /// Whether to list active keys that are not in the file.
    pub list_missing: bool,
    /// A key that is known to work, from `--expect-key`.
    pub expected: Option<SecretString>,
}

/// What an import sets on an owner's group.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct GroupSettings<'a> {
    pub name: Option<&'a String>,
    pub models: Option<&'a Vec<String>>,
    pub budgets: &'a [SourceBudget],
}

impl ImportOptions {
    /// Whether this import applies that field of the row.
    pub fn carries(&self, row: &Row, field: PolicyField) -> bool {
        let owns_group = self.create_groups && matches!(row.group_ref, Some(GroupRef::External(_)));
        let is_requested = if field.is_budget() { self.with_budgets } else { self.with_limits };
        (is_requested || field == PolicyField::GroupName) && (owns_group || !field.is_about_group())
    }

    fn policy_for<'a>(&self, row: &'a Row, field: PolicyField) -> Option<&'a KeyPolicy> {
        row.policy.as_deref().filter(|_| self.carries(row, field))
    }

    /// The budgets that this import sets on the row's key.
    pub fn budgets_of<'a>(&self, row: &'a Row) -> &'a [SourceBudget] {
        self.policy_for(row, PolicyField::Budgets).map_or(&[], |policy| &policy.budgets)
    }

    pub fn group_settings_of<'a>(&self, row: &'a Row) -> GroupSettings<'a> {
        let policy = |field| self.policy_for(row, field);
        GroupSettings {
            name: policy(PolicyField::GroupName).and_then(|own| own.group_name.as_ref()),
            models: policy(PolicyField::GroupModels).and_then(|own| own.group_models.as_ref()),
            budgets: policy(PolicyField::GroupBudgets).map_or(&[], |own| &own.group_budgets),
        }
    }

    /// Everything that this import sets on the row's key, if it is new.
    pub fn restrictions_of(&self, row: &Row) -> Restrictions {
        let budgets = self.budgets_of(row).iter().map(|source| source.budget).collect();
        Restrictions { budgets, ..self.limits_of(row).cloned().unwrap_or_default() }
    }

    /// The models and limits that this import sets on the row's key.
    pub fn limits_of<'a>(&self, row: &'a Row) -> Option<&'a Restrictions> {
        row.restrictions().filter(|_| self.with_limits)
    }
}
