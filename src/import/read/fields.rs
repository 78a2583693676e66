//! Makes a row of a record's fields. Every field that may bear on the key is understood or doubted.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde_json::{Map, Value};

use super::found::{Fault, Found};
use super::row::{Action, Place, Row};
use crate::domain::timestamp::Timestamp;
use crate::import::mapping::filter::Filter;
use crate::import::meaning::date;
use crate::import::meaning::heading::{Column, Role, Signal};
use crate::import::meaning::shape::{self, Bounds, discreet, may_hold_key};
use crate::import::meaning::status::{self, Says};

const MOST_HEADINGS: usize = 200;

/// Reads rows, and keeps track of the headings that they have.
pub struct Fields {
    pub now: Timestamp,
    roles: HashMap<String, Role>,
    filled: BTreeSet<String>,
    blanks: BTreeMap<String, Place>,
    read: BTreeSet<String>,
    ignored: BTreeSet<String>,
    /// The first sign that the key column is not the keys. A key that is known to work outweighs it.
    pub suspicion: Option<String>,
}

/// `None` for an empty value, and for what databases write for a missing one.
fn text_of(value: &Value) -> Option<String> {
    let text = match value {
        Value::Null => return None,
        Value::String(text) => text.clone(),
        other => other.to_string(),
    };
    (!["", "NULL", "null", "\\N"].contains(&text.trim())).then_some(text)
}

impl Fields {
    pub fn new(now: Timestamp) -> Self {
        let (roles, filled, blanks, read, ignored) = Default::default();
        Self { now, roles, filled, blanks, read, ignored, suspicion: None }
    }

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

    fn list(&mut self, heading: &str, role: Role) {
        let (heading, is_read) =
            (heading.trim_end(), matches!(role, Role::Column(_) | Role::Status { .. }));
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
    pub fn columns(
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

    pub fn row(&mut self, place: Place, record: &Value, bounds: Bounds) -> Result<Row, Fault> {
        let mut found = Found::default();
        match record {
            Value::String(key) if !key.trim().is_empty() => {
                found.columns.push((Column::Key, key.clone()))
            }
            Value::Object(object) => self.gather(object, bounds, &mut found)?,
            _ => return Err(Fault::Row("the row is neither an object nor a key".to_owned())),
        }
        let is_dead = found.is_dead || found.expires_at.is_some_and(|end| end <= self.now);
        let secret = match found.secret() {
            Err(Fault::Row(_)) if is_dead => return Err(Fault::DeadAnyway),
            secret => secret?,
        };
        let (action, target) = if is_dead {
            (Action::Skip, found.target().unwrap_or_default())
        } else {
            if let Some(heading) = found.blank.take() {
                self.blanks.entry(heading).or_insert(place);
            }
            found.unclear.take().map_or(Ok(()), Err)?;
            secret.key().map_or(Ok(()), |key| self.compare(key, &found.neighbours))?;
            (if secret.key().is_some() { Action::Register } else { Action::Adopt }, found.target()?)
        };
        let oddity = secret.key().and_then(|key| shape::oddity(key, bounds));
        let name = found.get(Column::Name).map(str::to_owned);
        Ok(Row { place, secret, action, oddity, name, target, expires_at: found.expires_at })
    }

    fn gather(
        &mut self,
        object: &Map<String, Value>,
        bounds: Bounds,
        found: &mut Found,
    ) -> Result<(), Fault> {
        for (heading, value) in object {
            let role = self.role(heading);
            self.list(heading, role);
            if role == Role::Other {
                self.search(heading, value, found);
                continue;
            }
            let text = text_of(value);
            if let Role::Status { signal: Signal::Alive | Signal::State, is_sure: true } = role {
                match text {
                    Some(_) => drop(self.filled.insert(heading.trim_end().to_owned())),
                    None => found.blank = Some(heading.trim_end().to_owned()),
                }
            }
            let Some(text) = text else { continue };
            match role {
                _ if role.signal().is_some() => found.weigh(heading, role, &text, self.now),
                Role::Column(column) => {
                    let is_secret = matches!(column, Column::Key | Column::Digest);
                    if value.is_array() || value.is_object() || (is_secret && !value.is_string()) {
                        return Err(Fault::Row(format!("{column} must be a string")));
                    }
                    if found.get(column).is_some() {
                        return Err(Fault::Doubt(column.twice()));
                    }
                    let is_exact = column == Column::Key || bounds == Bounds::Exact;
                    found
                        .columns
                        .push((column, if is_exact { text } else { text.trim().to_owned() }));
                }
                _ => found.neighbours.push((discreet(heading), role, text)),
            }
        }
        Ok(())
    }

    /// Looks through a field that is not read. A status in there may or may not be the key's.
    fn search(&mut self, path: &str, value: &Value, found: &mut Found) {
        match value {
            Value::String(text) if status::is_dead_word(text) => {
                found.weigh(
                    path,
                    Role::Status { signal: Signal::State, is_sure: false },
                    text,
                    self.now,
                );
            }
            Value::String(text) if text.starts_with("{\"") => {
                self.search(path, &serde_json::from_str(text).unwrap_or_default(), found);
            }
            Value::Array(elements) => {
                elements
                    .iter()
                    .filter(|element| element.is_string())
                    .for_each(|word| self.search(path, word, found));
            }
            Value::Object(object) => {
                for (heading, value) in object {
                    let path = format!("{path}.{heading}");
                    match (self.role(heading).signal(), text_of(value)) {
                        (Some((signal, _)), Some(text)) => {
                            found.weigh(
                                &path,
                                Role::Status { signal, is_sure: false },
                                &text,
                                self.now,
                            );
                        }
                        _ => self.search(&path, value, found),
                    }
                }
            }
            _ => {}
        }
    }

    /// The first status in `value`, at any depth, that ends something although `is_read` denies it.
    pub fn unread_status(
        &mut self,
        value: &Value,
        is_read: &dyn Fn(&str) -> bool,
    ) -> Option<String> {
        match value {
            Value::Array(elements) => {
                elements.iter().find_map(|element| self.unread_status(element, is_read))
            }
            Value::Object(object) => object.iter().find_map(|(heading, value)| {
                let (Some((signal, true)), Some(text)) =
                    (self.role(heading).signal(), text_of(value))
                else {
                    return self.unread_status(value, is_read);
                };
                let says_nothing =
                    text == "[]" || matches!(status::read(signal, &text, self.now), Says::Nothing);
                (!says_nothing && !is_read(heading)).then(|| discreet(heading))
            }),
            _ => None,
        }
    }

    /// A status that some rows give and a live row leaves empty, which systems read both ways.
    pub fn blank_status(&self) -> Option<(&String, &Place)> {
        self.blanks.iter().find(|(heading, _)| self.filled.contains(*heading))
    }

    /// Whether the columns beside the key agree that it is the key.
    fn compare(&mut self, key: &str, neighbours: &[(String, Role, String)]) -> Result<(), Fault> {
        for (heading, role, text) in neighbours.iter().filter(|(.., text)| text.trim() != key) {
            let sign = match role {
                Role::SecondKey if may_hold_key(text) && !shape::is_excerpt(text, key) => {
                    return Err(Fault::Doubt(format!(
                        "{heading} may hold keys too, which would be left behind"
                    )));
                }
                Role::Cipher if !status::is_off(text) => {
                    format!("beside {heading}, the key column may be hashed or encrypted")
                }
                Role::Rival if may_hold_key(text) => {
                    format!("beside {heading}, the key column may be only an id or a hash")
                }
                Role::Excerpt if !shape::is_excerpt(text, key) && date::parse(text).is_err() => {
                    format!(
                        "{heading} is no part of the key, which may be a hash or lack its start"
                    )
                }
                _ => continue,
            };
            self.suspicion.get_or_insert(sign);
        }
        Ok(())
    }
}
