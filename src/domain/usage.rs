//! The tokens that one call used.

use serde::Serialize;

/// JavaScript, in which many billing systems are written, rounds integers from here on.
const FIRST_UNSAFE_INTEGER: u64 = 1 << 53;

/// One call's usage, as it is reported, recorded and invoiced. It serialises with the field names
/// of a usage report.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct TokenUsage {
    #[serde(rename = "input_tokens")]
    pub input: u64,
    /// The part of `input` that was read from the prompt cache.
    #[serde(rename = "cached_tokens")]
    pub cached: u64,
    #[serde(rename = "output_tokens")]
    pub output: u64,
    /// Whether the counts are an estimate rather than the model server's own.
    pub estimated: bool,
}

/// The optional breakdown of a usage report, as the gateway sent it.
#[derive(Clone, Copy, Default)]
pub struct ReportedUsage {
    pub input: Option<u64>,
    pub cached: Option<u64>,
    pub output: Option<u64>,
    pub estimated: bool,
}

impl std::ops::Add for TokenUsage {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            input: self.input.saturating_add(other.input),
            cached: self.cached.saturating_add(other.cached),
            output: self.output.saturating_add(other.output),
            estimated: self.estimated || other.estimated,
        }
    }
}

impl TokenUsage {
    pub fn is_empty(self) -> bool {
        self.total() == 0
    }

    pub fn total(self) -> u64 {
        self.input.saturating_add(self.output)
    }
}

impl ReportedUsage {
    /// Rejecting a report would leave a served call unbilled, so every breakdown is accepted. If it
    /// is missing or implausibly large, all of `total` counts as input.
    pub fn normalize(self, total: u64) -> TokenUsage {
        let is_implausible = |count: &u64| *count >= FIRST_UNSAFE_INTEGER;
        let is_discarded = [self.input, self.output].iter().flatten().any(is_implausible);
        let (input, output) = match (self.input, self.output) {
            (None, None) => (total, 0),
            _ if is_discarded => (total, 0),
            (input, output) => (input.unwrap_or(0), output.unwrap_or(0)),
        };
        let cached = self.cached.filter(|cached| !is_discarded && !is_implausible(cached));
        TokenUsage {
            input,
            cached: cached.unwrap_or(0).min(input),
            output,
            estimated: self.estimated,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_reported_breakdown_is_normalized() {
        let cases = [
            ((Some(31), Some(12), Some(24)), (31, 24, 12)),
            ((None, None, None), (99, 0, 0)),
            ((None, None, Some(5)), (99, 5, 0)),
            ((None, Some(12), Some(5)), (0, 0, 12)),
            ((Some(31), None, Some(40)), (31, 31, 0)),
            ((Some((1 << 53) - 1), Some(1), None), ((1 << 53) - 1, 0, 1)),
            ((Some(31), Some(12), Some(1 << 53)), (31, 0, 12)),
            ((Some(31), Some(1 << 53), Some(5)), (99, 0, 0)),
        ];
        for ((input, output, cached), expected) in cases {
            let usage = ReportedUsage { input, output, cached, ..Default::default() }.normalize(99);
            assert_eq!((usage.input, usage.cached, usage.output), expected);
        }
    }
}
