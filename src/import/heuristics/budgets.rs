//! Parses a source system's budgets, with what has been spent of each.

use serde_json::Value;

use super::{MISSING, date};
use crate::domain::json::{Field, InvalidInput, to_fixed_point};
use crate::domain::money::{Amount, Budget, BudgetUnit};
use crate::domain::time::Timestamp;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SourceBudget {
    pub budget: Budget,
    spent: Amount,
    /// When the source system stops counting `spent`. `None` if never, or unknown.
    pub resets_at: Option<Timestamp>,
}

impl SourceBudget {
    /// The spend that the source system still counts at `now`.
    pub fn spent_at(&self, now: Timestamp) -> Amount {
        if self.resets_at.is_some_and(|end| end <= now) { Amount::ZERO } else { self.spent }
    }

    pub fn is_exhausted_at(&self, now: Timestamp) -> bool {
        self.spent_at(now) >= self.budget.amount
    }
}

/// Parses the list in the field `name`.
pub fn budgets(name: &str, list: &Value) -> Result<Vec<SourceBudget>, InvalidInput> {
    let mut budgets: Vec<SourceBudget> = Vec::new();
    for element in Field::new(name, as_text(list)).array()? {
        let mut fields = element.object()?;
        let unit = BudgetUnit::parse(fields.field("unit"))?;
        let amount = |field: Field| field.parsed("a number from 0 to below 10^12", rounded);
        let time = |field: Field| field.parsed("a date", |text| date::parse(text).ok());
        let parsed = SourceBudget {
            budget: Budget { unit, amount: amount(fields.field("amount"))? },
            spent: fields.field("spent").optional(amount)?.unwrap_or_default(),
            resets_at: (fields.field("resets_at").optional(time)?.flatten())
                .filter(|_| unit != BudgetUnit::Total),
        };
        // A misspelt `spent` would otherwise refill the budget.
        if fields.has_unknown_fields() {
            let known = "unit, amount, spent and resets_at";
            return Err(InvalidInput(format!("{name} may have only the fields {known}")));
        } else if budgets.iter().any(|earlier| earlier.budget.unit == unit) {
            return Err(InvalidInput(format!("{name} may contain only one {unit} budget")));
        }
        budgets.push(parsed);
    }
    Ok(budgets)
}

/// Makes numbers and table cells alike: each becomes a trimmed string, or null if it is empty.
fn as_text(value: &Value) -> Value {
    match value {
        Value::Number(number) => number.to_string().into(),
        Value::String(text) => Some(text.trim()).filter(|text| !MISSING.contains(text)).into(),
        Value::Array(list) => list.iter().map(as_text).collect(),
        Value::Object(fields) => {
            fields.iter().map(|(name, value)| (name.clone(), as_text(value))).collect()
        }
        other => other.clone(),
    }
}

/// Rounds a decimal half up to 9 places. Other systems keep money in floats, and export amounts
/// such as `1e-05` and `0.30000000000000004`.
fn rounded(text: &str) -> Option<Amount> {
    let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let digits = format!("{whole}{fraction}");
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let point = i64::try_from(whole.len()).ok()? + i64::from(exponent.parse::<i32>().ok()?);
    let kept: String = digits.chars().take(usize::try_from(point + 10).unwrap_or(0)).collect();
    let tenths = to_fixed_point(&format!("0.{kept}0e{point}"), 10)?;
    let amount = Amount::from_nanos(tenths.checked_add(5)? / 10);
    Amount::parse_non_negative(Field::new("", amount.to_string().into())).ok()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn amounts_are_rounded_half_up_to_nine_places() {
        for (text, expected) in [
            ("12", "12"),
            ("1e-05", "0.00001"),
            ("1.5E+3", "1500"),
            ("0.30000000000000004", "0.3"),
            ("2.9999999999999996", "3"),
            ("0.0000000005", "0.000000001"),
            ("0.00000000049999", "0"),
            ("1.2345678901234567e-300", "0"),
            ("999999999999.999999999", "999999999999.999999999"),
        ] {
            assert_eq!(rounded(text).unwrap().to_string(), expected, "{text}");
        }
        for text in
            ["", ".", "-1", "1,5", "NaN", "Infinity", "1e12", "1e400", "1e", "0.00000000001x"]
        {
            assert_eq!(rounded(text), None, "{text}");
        }
    }

    #[test]
    fn spend_counts_until_its_window_is_reset() {
        let list = ["DAY", "TOTAL"].map(
            |unit| json!({"unit": unit, "amount": 5, "spent": 1e-5, "resets_at": "2030-01-02"}),
        );
        let parsed = budgets("budgets", &json!(list)).unwrap();
        let spent = |now| {
            let now = Timestamp::parse(now).unwrap();
            Vec::from_iter(parsed.iter().map(|budget| budget.spent_at(now).to_string()))
        };
        assert_eq!(spent("2030-01-01T23:59:59Z"), ["0.00001", "0.00001"]);
        assert_eq!(spent("2030-01-02T00:00:00Z"), ["0", "0.00001"]);
    }
}
