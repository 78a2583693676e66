//! Aggregates daily totals into a statement, with one line per combination of the chosen
//! dimensions.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use serde::{Serialize, Serializer};

use crate::billing::CHECK_MODEL;
use crate::domain::ledger::DailyTotal;

/// A field that totals can be grouped by.
#[derive(Clone, Copy, PartialEq)]
pub enum GroupBy {
    Customer,
    Model,
    Key,
    Day,
}

impl GroupBy {
    /// The field's name in JSON and CSV, which matches the API's.
    pub fn field(self) -> &'static str {
        match self {
            Self::Customer => "external_entity_id",
            Self::Model => "model",
            Self::Key => "prefix",
            Self::Day => "date",
        }
    }

    fn of(self, total: &DailyTotal) -> String {
        match self {
            Self::Customer => total.external_entity_id.clone(),
            Self::Model => total.model.clone(),
            Self::Key => total.prefix.as_str().to_owned(),
            Self::Day => total.date.to_string(),
        }
    }
}

/// In the order of the CSV columns. Readers may select those by position, so a new one goes last.
pub const SUM_FIELDS: [&str; 7] = [
    "requests",
    "estimated_requests",
    "input_tokens",
    "cached_tokens",
    "output_tokens",
    "total_tokens",
    "cache_write_tokens",
];

/// The sums of one line, in the order of [`SUM_FIELDS`].
pub type Sums = [u128; SUM_FIELDS.len()];

fn add_to(sums: &mut Sums, total: &DailyTotal) -> Result<()> {
    let amounts: Sums = [
        total.requests,
        total.estimated_requests,
        total.input_tokens,
        total.cached_tokens,
        total.output_tokens,
        total.total_tokens,
        total.cache_write_tokens,
    ];
    for (sum, amount) in sums.iter_mut().zip(amounts) {
        *sum = sum.checked_add(amount).context("the totals are too large to add up")?;
    }
    Ok(())
}

#[derive(Default)]
pub struct Statement {
    pub by: Vec<GroupBy>,
    /// Maps each line's labels, in the order of `by`, to its sums.
    pub lines: BTreeMap<Vec<String>, Sums>,
    pub overall: Sums,
}

impl Statement {
    pub fn by(dimensions: &[GroupBy]) -> Self {
        let mut statement = Self::default();
        for dimension in dimensions {
            if !statement.by.contains(dimension) {
                statement.by.push(*dimension);
            }
        }
        statement
    }

    pub fn add(&mut self, total: &DailyTotal) -> Result<()> {
        if total.model == CHECK_MODEL {
            return Ok(());
        }
        let labels = self.by.iter().map(|dimension| dimension.of(total)).collect();
        add_to(self.lines.entry(labels).or_default(), total)?;
        add_to(&mut self.overall, total)
    }
}

/// Serializes as an array with one object per line. Serialize directly to text, because
/// `serde_json::Value` cannot represent integers wider than 64 bits.
impl Serialize for Statement {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        struct StatementLine<'a> {
            #[serde(flatten)]
            labels: BTreeMap<&'static str, &'a String>,
            #[serde(flatten)]
            sums: BTreeMap<&'static str, &'a u128>,
        }
        serializer.collect_seq(self.lines.iter().map(|(labels, sums)| StatementLine {
            labels: self.by.iter().map(|dimension| dimension.field()).zip(labels).collect(),
            sums: SUM_FIELDS.into_iter().zip(sums).collect(),
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn total(tokens: u128) -> DailyTotal {
        let json = format!(
            r#"{{"date": "2030-01-01", "group_id": "abcdefghijkl", "external_entity_id": "a",
            "prefix": "sk-0123456789abc", "model": "m", "requests": 1, "estimated_requests": 0,
            "input_tokens": {tokens}, "cached_tokens": 0, "output_tokens": 0, "total_tokens": {tokens}}}"#
        );
        serde_json::from_str(&json).unwrap()
    }

    #[test]
    fn sums_beyond_64_bits_are_exact_and_overflow_is_an_error() {
        let mut statement = Statement::by(&[GroupBy::Model]);
        statement.add(&total(u64::MAX.into())).unwrap();
        statement.add(&total(2)).unwrap();
        let json = serde_json::to_string(&statement).unwrap();
        assert!(json.ends_with(r#""total_tokens":18446744073709551617}]"#), "{json}");
        assert!(statement.add(&total(u128::MAX)).is_err());
    }
}
