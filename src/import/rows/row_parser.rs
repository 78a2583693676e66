//! Parses a record's fields into a row. Any field that may affect whether the key is active must be
//! understood, or else the row is ambiguous.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use serde_json::{Map, Value};

use super::column_tracker::ColumnTracker;
use super::nested_status;
use super::policy::KeyPolicy;
use super::raw_policy::{PolicyCache, RawPolicy};
use super::row::{Row, RowAction, RowError, RowLocation};
use super::row_fields::{RowFields, text_of};
use crate::domain::time::Timestamp;
use crate::import::heuristics::heading::{Column, HeadingRole, PolicyField, StatusKind};
use crate::import::heuristics::key_shape::{self, KeyContext, may_contain_key, redact};
use crate::import::heuristics::{date, status};

/// Parses rows, and keeps the state needed for checks that span several rows.
pub struct RowParser {
    pub now: Timestamp,
    pub columns: ColumnTracker,
    /// The status columns that have a value in at least one row.
    filled: BTreeSet<String>,
    /// The status columns that are empty in an active row, with the first such row.
    blanks: BTreeMap<String, RowLocation>,
    /// The first evidence that the key column does not contain the real keys. A match with
    /// `--expect-key` overrides it.
    pub key_column_warning: Option<String>,
    policy: PolicyCache,
}

impl RowParser {
    pub fn new(now: Timestamp) -> Self {
        let (columns, filled, blanks, policy) = Default::default();
        Self { now, columns, filled, blanks, key_column_warning: None, policy }
    }

    pub fn parse(
        &mut self,
        location: RowLocation,
        record: &Value,
        context: KeyContext,
    ) -> Result<Row, RowError> {
        let (mut fields, mut raw_policy) = (RowFields::default(), RawPolicy::default());
        match record {
            Value::String(key) if !key.trim().is_empty() => {
                fields.columns.push((Column::Key, key.clone()))
            }
            Value::Object(object) => {
                self.collect_fields(object, context, &mut fields, &mut raw_policy)?
            }
            _ => {
                return Err(RowError::Invalid("the row is neither an object nor a key".to_owned()));
            }
        }
        let is_inactive =
            fields.is_inactive || fields.expires_at.is_some_and(|end| end <= self.now);
        let secret = match fields.secret() {
            Err(RowError::Invalid(_)) if is_inactive => return Err(RowError::InactiveWithoutKey),
            secret => secret?,
        };
        let (action, group_ref) = if is_inactive {
            (RowAction::Skip, fields.group_ref().unwrap_or_default())
        } else {
            if let Some(heading) = fields.blank_status.take() {
                self.blanks.entry(heading).or_insert(location);
            }
            fields.status_error.take().map_or(Ok(()), Err)?;
            secret.key().map_or(Ok(()), |key| self.cross_check_key(key, &fields.neighbours))?;
            (
                if secret.key().is_some() { RowAction::Register } else { RowAction::Adopt },
                fields.group_ref()?,
            )
        };
        let anomaly = secret.key().and_then(|key| key_shape::anomaly(key, context));
        let name = fields.get(Column::Name).map(str::to_owned);
        raw_policy.paused = fields.paused.take();
        let policy =
            if is_inactive { None } else { self.policy.get_or_parse(raw_policy, secret.key())? };
        Ok(Row {
            location,
            secret,
            action,
            anomaly,
            name,
            group_ref,
            expires_at: fields.expires_at,
            policy,
        })
    }

    /// Parses a filter output whose only field is `not_carried`. That describes a restriction which
    /// the export declares separately from any key.
    pub fn standalone_not_carried(&mut self, output: &Value) -> Option<Rc<KeyPolicy>> {
        let kinds = output
            .as_object()
            .filter(|object| object.len() == 1)?
            .get(PolicyField::NotCarried.name())?;
        let mut raw_policy = RawPolicy::default();
        raw_policy.insert(PolicyField::NotCarried, kinds);
        self.policy.get_or_parse(raw_policy, None).ok()?
    }

    fn collect_fields(
        &mut self,
        object: &Map<String, Value>,
        context: KeyContext,
        fields: &mut RowFields,
        raw_policy: &mut RawPolicy,
    ) -> Result<(), RowError> {
        for (heading, value) in object {
            let role = match self.columns.role(heading) {
                HeadingRole::PolicyField(field) if !raw_policy.insert(field, value) => {
                    HeadingRole::Other
                }
                role => role,
            };
            self.columns.record(heading, role);
            if let HeadingRole::PolicyField(_) = role {
                continue;
            }
            if role == HeadingRole::Other {
                nested_status::search(heading, value, fields, &mut self.columns, self.now);
                continue;
            }
            let text = text_of(value);
            if let HeadingRole::Status {
                status_kind: StatusKind::Active | StatusKind::State,
                is_certain: true,
            } = role
            {
                match text {
                    Some(_) => drop(self.filled.insert(heading.trim_end().to_owned())),
                    None => fields.blank_status = Some(heading.trim_end().to_owned()),
                }
            }
            let Some(text) = text else { continue };
            match role {
                _ if role.status_kind().is_some() => {
                    fields.apply_status(heading, role, &text, self.now)
                }
                HeadingRole::Column(column) => {
                    let is_secret = matches!(column, Column::Key | Column::Digest);
                    if value.is_array() || value.is_object() || (is_secret && !value.is_string()) {
                        return Err(RowError::Invalid(format!("{column} must be a string")));
                    }
                    if fields.get(column).is_some() {
                        return Err(RowError::Ambiguous(column.duplicate_message()));
                    }
                    let is_exact = column == Column::Key || context == KeyContext::Exact;
                    fields
                        .columns
                        .push((column, if is_exact { text } else { text.trim().to_owned() }));
                }
                _ => fields.neighbours.push((redact(heading), role, text)),
            }
        }
        Ok(())
    }

    /// Finds a status column that is filled in some rows but empty in an active one. Empty means
    /// active in some systems and inactive in others, so the user has to specify which.
    pub fn blank_status(&self) -> Option<(&String, &RowLocation)> {
        self.blanks.iter().find(|(heading, _)| self.filled.contains(*heading))
    }

    /// Checks that the other columns are consistent with `key` being the row's only real key.
    fn cross_check_key(
        &mut self,
        key: &str,
        neighbours: &[(String, HeadingRole, String)],
    ) -> Result<(), RowError> {
        for (heading, role, text) in neighbours.iter().filter(|(.., text)| text.trim() != key) {
            let warning = match role {
                HeadingRole::SecondKey
                    if may_contain_key(text) && !key_shape::is_excerpt(text, key) =>
                {
                    return Err(RowError::Ambiguous(format!(
                        "{heading} may also contain keys, which would not be imported"
                    )));
                }
                HeadingRole::HashMetadata if !status::is_off(text) => {
                    format!("{heading} suggests that the key column is hashed or encrypted")
                }
                HeadingRole::OtherSecret if may_contain_key(text) => {
                    format!("{heading} suggests that the key column is only an id or a hash")
                }
                HeadingRole::KeyExcerpt
                    if !key_shape::is_excerpt(text, key) && date::parse(text).is_err() =>
                {
                    format!(
                        "{heading} does not match the key, which may be hashed or missing its prefix"
                    )
                }
                _ => continue,
            };
            self.key_column_warning.get_or_insert(warning);
        }
        Ok(())
    }
}
