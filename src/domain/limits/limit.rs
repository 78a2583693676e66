//! A limit: what it counts, over which period, and its threshold.

use std::fmt;

use serde::{Deserialize, Serialize};
use strum::{Display, EnumString};
use utoipa::ToSchema;

use crate::domain::json::{Field, InvalidInput};

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Display,
    EnumString,
    Serialize,
    Deserialize,
    ToSchema,
)]
#[serde(rename_all = "UPPERCASE")]
#[strum(serialize_all = "UPPERCASE")]
pub enum LimitType {
    Request,
    Token,
}

/// Rate limits take `SECOND` or `MINUTE`, and usage limits `DAY` or `MONTH`.
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Display,
    EnumString,
    Serialize,
    Deserialize,
    ToSchema,
)]
#[serde(rename_all = "UPPERCASE")]
#[strum(serialize_all = "UPPERCASE")]
pub enum Unit {
    Second,
    Minute,
    Day,
    Month,
}

impl Unit {
    /// The units allowed in `rate_limits`.
    pub const RATE_UNITS: [Self; 2] = [Self::Second, Self::Minute];
    /// The units allowed in `usage_limits`.
    pub const USAGE_UNITS: [Self; 2] = [Self::Day, Self::Month];

    pub fn is_rate(self) -> bool {
        Self::RATE_UNITS.contains(&self)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Limit {
    #[serde(rename = "type")]
    pub kind: LimitType,
    pub unit: Unit,
    /// 0 admits nothing.
    pub threshold: u64,
}

/// What a limit counts and its period. Each dimension has a separate count.
pub type Dimension = (LimitType, Unit);

/// For example, `60 requests per minute`.
impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{} {}s per {}", self.threshold, self.kind, self.unit).to_lowercase())
    }
}

impl Limit {
    /// Parses an optional list of limits in these `units`. The API and the importer both use it, so
    /// a dry run rejects exactly what the server would.
    pub fn parse_list(field: Field, units: [Unit; 2]) -> Result<Vec<Self>, InvalidInput> {
        let path = field.path().to_owned();
        let mut limits: Vec<Self> = Vec::new();
        for element in field.optional(Field::array)?.into_iter().flatten() {
            let mut fields = element.object()?;
            let limit = Self {
                kind: fields.field("type").one_of(&[LimitType::Request, LimitType::Token])?,
                unit: fields.field("unit").one_of(&units)?,
                threshold: fields.field("threshold").integer()?,
            };
            if limits.iter().any(|earlier| earlier.conflicts_with(&limit)) {
                let per_unit = if limit.unit.is_rate() {
                    String::new()
                } else {
                    format!(" per {}", limit.unit)
                };
                let message = format!("{path} may contain only one {} limit{per_unit}", limit.kind);
                return Err(InvalidInput(message));
            }
            limits.push(limit);
        }
        Ok(limits)
    }

    pub fn counts_tokens(&self) -> bool {
        self.kind == LimitType::Token
    }

    pub fn dimension(&self) -> Dimension {
        (self.kind, self.unit)
    }

    pub fn has_same_dimension(&self, other: &Self) -> bool {
        self.dimension() == other.dimension()
    }

    /// A list may have one rate limit per type, and one usage limit per type and unit.
    pub fn conflicts_with(&self, other: &Self) -> bool {
        self.kind == other.kind && (self.unit.is_rate() || self.unit == other.unit)
    }

    /// What one call with these tokens adds to the count.
    pub fn cost(&self, tokens: u64) -> u64 {
        match self.kind {
            LimitType::Request => 1,
            LimitType::Token => tokens,
        }
    }

    /// The capacity that the call requires. A call that reserves no tokens will still use some, so
    /// it is rejected once the limit is exhausted.
    pub fn required(&self, tokens: u64) -> u64 {
        self.cost(tokens).max(1)
    }
}
