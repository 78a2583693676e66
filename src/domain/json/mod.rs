//! Reads untrusted JSON field by field.
//!
//! serde's own errors quote their input, which may be a key. The errors here name only the field's
//! path and what it must be.

mod numbers;
mod strict;

use std::fmt;
use std::ops::RangeInclusive;

use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::{Map, Value};

pub use self::numbers::to_fixed_point;
use self::numbers::{number_text, with_exact_numbers};
pub use self::strict::StrictJson;

/// A validation error. Its message never quotes the input.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct InvalidInput(pub String);

/// A JSON value and its path, for error messages. Null counts as absent.
pub struct Field {
    path: String,
    value: Value,
}

pub struct Object {
    path: String,
    fields: Map<String, Value>,
}

impl Object {
    /// An empty body counts as an empty object.
    pub fn parse(body: &[u8]) -> Result<Self, InvalidInput> {
        let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
        let body = if body.trim_ascii().is_empty() { b"{}" } else { body };
        let parsed = match with_exact_numbers(body) {
            // Rewriting could hide a syntax error, or shift its position.
            Some(exact) => serde_json::from_slice::<IgnoredAny>(body)
                .and_then(|_| serde_json::from_slice(&exact)),
            None => serde_json::from_slice(body),
        };
        match parsed {
            Ok(StrictJson(value)) => match Field::new("", value).object() {
                Ok(Self { fields, .. }) => Ok(Self { path: String::new(), fields }),
                Err(_) => Err(InvalidInput("The body must be a JSON object".to_owned())),
            },
            Err(error) => Err(InvalidInput(format!("The body is not valid JSON: {error}"))),
        }
    }

    /// Whether the field is present, even as null.
    pub fn contains(&self, name: &str) -> bool {
        self.fields.contains_key(name)
    }

    /// Whether any field has not been read.
    pub fn has_unknown_fields(&self) -> bool {
        !self.fields.is_empty()
    }

    pub fn field(&mut self, name: &'static str) -> Field {
        let value = self.fields.remove(name).unwrap_or_default();
        Field { path: format!("{}{name}", self.path), value }
    }
}

impl Field {
    pub fn new(path: &str, value: Value) -> Self {
        Self { path: path.to_owned(), value }
    }

    pub fn optional<T, E>(self, read: impl FnOnce(Self) -> Result<T, E>) -> Result<Option<T>, E> {
        if self.value.is_null() { Ok(None) } else { read(self).map(Some) }
    }

    fn must_be(&self, what: impl fmt::Display) -> InvalidInput {
        let verb = if self.value.is_null() { "is required and must be" } else { "must be" };
        InvalidInput(format!("{} {verb} {what}", self.path))
    }

    pub fn path(&self) -> &str {
        &self.path
    }

    pub fn string(self) -> Result<String, InvalidInput> {
        match self.value {
            Value::String(text) => Ok(text),
            _ => Err(self.must_be("a string")),
        }
    }

    pub fn text(self, length: RangeInclusive<usize>) -> Result<String, InvalidInput> {
        match (&self.value, length.start(), length.end()) {
            (Value::String(text), ..) if length.contains(&text.chars().count()) => self.string(),
            (_, 0, max) => Err(self.must_be(format!("a string of at most {max} characters"))),
            (_, min, max) => Err(self.must_be(format!("a string of {min} to {max} characters"))),
        }
    }

    pub fn boolean(self) -> Result<bool, InvalidInput> {
        self.value.as_bool().ok_or_else(|| self.must_be("true or false"))
    }

    pub fn integer(self) -> Result<u64, InvalidInput> {
        self.value
            .as_u64()
            .ok_or_else(|| self.must_be(format!("an integer from 0 to {}", u64::MAX)))
    }

    /// A number, or a string of one without an exponent, whose exact text `parse` accepts.
    pub fn decimal<T>(
        self,
        what: &str,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Result<T, InvalidInput> {
        let text = match &self.value {
            Value::String(text) if !text.contains(['e', 'E']) => Some(text.clone()),
            Value::Number(number) if number.is_u64() => Some(number.to_string()),
            other => number_text(other).map(str::to_owned),
        };
        text.as_deref().and_then(parse).ok_or_else(|| self.must_be(what))
    }

    /// A string that `parse` accepts. `what` describes the valid values.
    pub fn parsed<T>(
        self,
        what: &str,
        parse: impl FnOnce(&str) -> Option<T>,
    ) -> Result<T, InvalidInput> {
        self.value.as_str().and_then(parse).ok_or_else(|| self.must_be(what))
    }

    pub fn one_of<T>(self, choices: &[T]) -> Result<T, InvalidInput>
    where
        T: DeserializeOwned + PartialEq + fmt::Display,
    {
        let choice = self.value.is_string().then(|| T::deserialize(&self.value).ok()).flatten();
        choice.filter(|choice| choices.contains(choice)).ok_or_else(|| {
            self.must_be(choices.iter().map(T::to_string).collect::<Vec<_>>().join(" or "))
        })
    }

    pub fn object(self) -> Result<Object, InvalidInput> {
        let is_number = number_text(&self.value).is_some();
        match self.value {
            Value::Object(fields) if !is_number => Ok(Object { path: self.path + ".", fields }),
            _ => Err(self.must_be("an object")),
        }
    }

    pub fn array(self) -> Result<impl ExactSizeIterator<Item = Self>, InvalidInput> {
        let Value::Array(values) = self.value else { return Err(self.must_be("an array")) };
        let element = move |(index, value)| Self { path: format!("{}[{index}]", self.path), value };
        Ok(values.into_iter().enumerate().map(element))
    }
}
