//! Converts records to the values that a jq filter takes as input.

use std::collections::BTreeMap;

use jaq_json::{Map, Rc, Val};
use serde::Deserialize;
use serde_json::Value;

pub struct FilterInput(pub(super) Val);

impl From<&Value> for FilterInput {
    fn from(record: &Value) -> Self {
        Self(Val::deserialize(record).unwrap_or_default())
    }
}

/// Converts table rows to objects of strings. One object is reused for every row, because for a
/// wide table, building it would take longer than running most filters.
pub struct TableInput {
    object: Rc<Map>,
    /// For each field of the object, the index of the column that fills it.
    columns: Vec<usize>,
}

impl TableInput {
    /// `names` yields, for each column, the names of the fields that it fills.
    pub fn new<'a>(names: impl Iterator<Item = Vec<&'a str>>) -> Self {
        let columns: BTreeMap<&str, usize> = (names.enumerate())
            .flat_map(|(column, names)| names.into_iter().map(move |name| (name, column)))
            .collect();
        let object = columns.keys().map(|name| (Val::from(name.to_string()), Val::Null)).collect();
        Self { object: Rc::new(object), columns: columns.into_values().collect() }
    }

    pub fn for_row(&mut self, cells: &[String]) -> FilterInput {
        for (member, column) in Rc::make_mut(&mut self.object).values_mut().zip(&self.columns) {
            let cell = cells.get(*column).map_or("", String::as_str);
            if !matches!(member, Val::TStr(current) if **current == cell) {
                *member = Val::from(cell.to_owned());
            }
        }
        FilterInput(Val::Obj(self.object.clone()))
    }
}
