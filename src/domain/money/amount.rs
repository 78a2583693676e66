//! An exact amount of money, in no particular currency.

use std::fmt;
use std::ops::{Add, AddAssign, Sub};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::domain::json::{Field, InvalidInput, to_fixed_point};

const DECIMAL_PLACES: u32 = 9;
const NANOS_PER_UNIT: u128 = 10_u128.pow(DECIMAL_PLACES);
/// The exclusive bound on an amount in a request. Costs and sums may exceed it.
const MAX_INPUT_NANOS: u128 = 10_u128.pow(12) * NANOS_PER_UNIT;

/// A decimal with at most 9 places. Responses have a string with no exponent or trailing zeros.
/// Requests may also have a JSON number, and must stay below 10^12.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema,
)]
#[serde(try_from = "String", into = "String")]
#[schema(value_type = String, pattern = r"^-?[0-9]+(\.[0-9]+)?$", example = "4.5")]
pub struct Amount(i128);

impl Amount {
    pub const ZERO: Self = Self(0);
    /// The smallest positive amount.
    pub const NANO: Self = Self(1);

    pub const fn from_nanos(nanos: i128) -> Self {
        Self(nanos)
    }

    pub fn nanos(self) -> i128 {
        self.0
    }

    pub fn parse_signed(field: Field) -> Result<Self, InvalidInput> {
        let what = "a decimal between -10^12 and 10^12 with at most 9 places, such as \"4.5\"";
        field.decimal(what, Self::from_input)
    }

    pub fn parse_non_negative(field: Field) -> Result<Self, InvalidInput> {
        let what = "a decimal from 0 to below 10^12 with at most 9 places, such as \"4.5\"";
        field.decimal(what, |text| Self::from_input(text).filter(|amount| *amount >= Self::ZERO))
    }

    fn from_input(text: &str) -> Option<Self> {
        let nanos = to_fixed_point(text, DECIMAL_PLACES)?;
        (nanos.unsigned_abs() < MAX_INPUT_NANOS).then_some(Self(nanos))
    }

    pub fn checked_add(self, other: Self) -> Option<Self> {
        self.0.checked_add(other.0).map(Self)
    }
}

/// Saturates, at about 10^29.
impl Add for Amount {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl AddAssign for Amount {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Sub for Amount {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl fmt::Display for Amount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (sign, nanos) = (if self.0 < 0 { "-" } else { "" }, self.0.unsigned_abs());
        let text = format!("{sign}{}.{:09}", nanos / NANOS_PER_UNIT, nanos % NANOS_PER_UNIT);
        f.pad(text.trim_end_matches('0').trim_end_matches('.'))
    }
}

impl From<Amount> for String {
    fn from(amount: Amount) -> Self {
        amount.to_string()
    }
}

impl TryFrom<String> for Amount {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        to_fixed_point(&text, DECIMAL_PLACES).map(Self).ok_or("not a decimal with at most 9 places")
    }
}

#[cfg(test)]
pub fn amount(text: &str) -> Amount {
    text.to_owned().try_into().unwrap()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::domain::json::Object;

    fn parse(json: &str) -> Result<String, InvalidInput> {
        let field = Object::parse(format!(r#"{{"amount": {json}}}"#).as_bytes())?.field("amount");
        Ok(Amount::parse_signed(field)?.to_string())
    }

    #[test]
    fn strings_and_numbers_are_read_exactly_and_written_canonically() {
        let cases = [
            (r#""4.50""#, "4.5"),
            (r#""100""#, "100"),
            (r#""0.0000000010000""#, "0.000000001"),
            (r#""-0.5""#, "-0.5"),
            ("-0", "0"),
            ("-3", "-3"),
            ("10", "10"),
            ("1e-9", "0.000000001"),
            ("2.5E+3", "2500"),
            // The nearest float is 10^12.
            ("999999999999.999999999", "999999999999.999999999"),
        ];
        for (json, expected) in cases {
            assert_eq!(parse(json).unwrap(), expected, "{json}");
        }
    }

    #[test]
    fn anything_else_is_an_error_that_names_the_field() {
        let numbers = ["0.0000000001", "1e12", "-1e12", "1000000000000", "1e999", "1e-999"];
        let texts = ["", ".5", "5.", "+5", "1e3", "1,5", " 5", "$5", "NaN", "--5", "٥"];
        let others = ["null", "true", "[]", "{}"].into_iter().chain(numbers).map(str::to_owned);
        for json in texts.map(|text| format!("\"{text}\"")).into_iter().chain(others) {
            let InvalidInput(message) = parse(&json).unwrap_err();
            assert!(message.starts_with("amount "), "{json}: {message}");
        }
    }

    #[test]
    fn sums_saturate_instead_of_wrapping() {
        let (max, min) = (Amount(i128::MAX), Amount(i128::MIN));
        assert_eq!((max + Amount::NANO, min - Amount::NANO), (max, min));
    }
}
