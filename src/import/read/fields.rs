//! Makes a row of a record's fields. Every field that may bear on the key is understood or doubted.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use serde_json::{Map, Value};

use super::columns::Columns;
use super::found::{Fault, Found, text_of};
use super::nested;
use super::row::{Action, Place, Row};
use super::stated::{SharedTerms, Stated};
use super::terms::Terms;
use crate::domain::time::Timestamp;
use crate::import::meaning::heading::{Column, Role, Signal, Term};
use crate::import::meaning::shape::{self, Bounds, discreet, may_hold_key};
use crate::import::meaning::{date, status};

/// Reads rows, and keeps track of the headings that they have.
pub struct Fields {
    pub now: Timestamp,
    pub columns: Columns,
    /// The status columns that have a value in some row.
    filled: BTreeSet<String>,
    /// The status columns that are empty in a live row, with the first such row.
    blanks: BTreeMap<String, Place>,
    /// The first sign that the key column is not the keys. A key that is known to work outweighs it.
    pub suspicion: Option<String>,
    terms: SharedTerms,
}

impl Fields {
    pub fn new(now: Timestamp) -> Self {
        let (columns, filled, blanks, terms) = Default::default();
        Self { now, columns, filled, blanks, suspicion: None, terms }
    }

    pub fn row(&mut self, place: Place, record: &Value, bounds: Bounds) -> Result<Row, Fault> {
        let (mut found, mut stated) = (Found::default(), Stated::default());
        match record {
            Value::String(key) if !key.trim().is_empty() => {
                found.columns.push((Column::Key, key.clone()))
            }
            Value::Object(object) => self.gather(object, bounds, &mut found, &mut stated)?,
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
        stated.paused = found.paused.take();
        let terms = if is_dead { None } else { self.terms.of(stated, secret.key())? };
        Ok(Row { place, secret, action, oddity, name, target, expires_at: found.expires_at, terms })
    }

    /// The terms of a filter's output that has `not_carried` and nothing else, and so is no key.
    pub fn loss_apart(&mut self, output: &Value) -> Option<Rc<Terms>> {
        let kinds = output.as_object().filter(|it| it.len() == 1)?.get(Term::NotCarried.name())?;
        let mut stated = Stated::default();
        stated.take(Term::NotCarried, kinds);
        self.terms.of(stated, None).ok()?
    }

    fn gather(
        &mut self,
        object: &Map<String, Value>,
        bounds: Bounds,
        found: &mut Found,
        stated: &mut Stated,
    ) -> Result<(), Fault> {
        for (heading, value) in object {
            let role = match self.columns.role(heading) {
                Role::Term(term) if !stated.take(term, value) => Role::Other,
                role => role,
            };
            self.columns.list(heading, role);
            if let Role::Term(_) = role {
                continue;
            }
            if role == Role::Other {
                nested::search(heading, value, found, &mut self.columns, self.now);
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

    /// A status column that some rows fill and a live row leaves empty. Empty means live in some
    /// systems and dead in others, so the user has to say which.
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
