//! Aggregates daily totals into a statement, with one line per combination of the chosen
//! dimensions.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use serde::{Serialize, Serializer};

use crate::billing::CHECK_MODEL;
use crate::domain::ledger::DailyTotal;
use crate::domain::money::Amount;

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

/// The sums of one line.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Sums {
    pub requests: u128,
    pub estimated_requests: u128,
    pub input_tokens: u128,
    pub cached_tokens: u128,
    pub cache_write_tokens: u128,
    pub output_tokens: u128,
    pub total_tokens: u128,
    pub cost: Amount,
    pub unpriced_requests: u128,
}

impl Sums {
    fn checked_add(self, total: &DailyTotal) -> Option<Self> {
        let unpriced_requests = total.unpriced_requests.unwrap_or(total.requests);
        Some(Self {
            requests: self.requests.checked_add(total.requests)?,
            estimated_requests: self.estimated_requests.checked_add(total.estimated_requests)?,
            input_tokens: self.input_tokens.checked_add(total.input_tokens)?,
            cached_tokens: self.cached_tokens.checked_add(total.cached_tokens)?,
            cache_write_tokens: self.cache_write_tokens.checked_add(total.cache_write_tokens)?,
            output_tokens: self.output_tokens.checked_add(total.output_tokens)?,
            total_tokens: self.total_tokens.checked_add(total.total_tokens)?,
            cost: self.cost.checked_add(total.cost)?,
            unpriced_requests: self.unpriced_requests.checked_add(unpriced_requests)?,
        })
    }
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
        for sums in [self.lines.entry(labels).or_default(), &mut self.overall] {
            *sums = sums.checked_add(total).context("the totals are too large to add up")?;
        }
        Ok(())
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
            sums: &'a Sums,
        }
        serializer.collect_seq(self.lines.iter().map(|(labels, sums)| StatementLine {
            labels: self.by.iter().map(|dimension| dimension.field()).zip(labels).collect(),
            sums,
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
        assert!(json.contains(r#""total_tokens":18446744073709551617,"#), "{json}");
        assert!(statement.add(&total(u128::MAX)).is_err());
    }
}
