//! The tokens that one call used.

use serde::{Deserialize, Serialize};

/// JavaScript, in which many billing systems are written, rounds integers from here on.
const FIRST_UNSAFE_INTEGER: u64 = 1 << 53;

/// One call's usage, as it is reported, recorded and invoiced. It serialises with the field names
/// of a usage report.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TokenUsage {
    #[serde(rename = "input_tokens")]
    pub input: u64,
    /// The part of `input` that was read from the prompt cache.
    #[serde(rename = "cached_tokens")]
    pub cached: u64,
    /// The part of `input` that was written to the prompt cache. It excludes `cached`.
    #[serde(rename = "cache_write_tokens")]
    pub cache_write: u64,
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
    pub cache_write: Option<u64>,
    pub output: Option<u64>,
    pub estimated: bool,
}

impl std::ops::Add for TokenUsage {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            input: self.input.saturating_add(other.input),
            cached: self.cached.saturating_add(other.cached),
            cache_write: self.cache_write.saturating_add(other.cache_write),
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
    /// The input and output, unless both are missing or either is implausibly large.
    pub fn split(self) -> Option<(u64, u64)> {
        let (input, output) = (self.input.unwrap_or(0), self.output.unwrap_or(0));
        let is_usable =
            self.input.or(self.output).is_some() && input.max(output) < FIRST_UNSAFE_INTEGER;
        is_usable.then_some((input, output))
    }

    /// Rejecting a report would leave a served call unbilled, so every breakdown is accepted.
    /// Without a usable split, all of `total` counts as input.
    pub fn normalize(self, total: u64) -> TokenUsage {
        let is_implausible = |count: &u64| *count >= FIRST_UNSAFE_INTEGER;
        let is_discarded = [self.input, self.output].iter().flatten().any(is_implausible);
        let (input, output) = self.split().unwrap_or((total, 0));
        let part_of = |whole: u64, part: Option<u64>| {
            part.filter(|part| !is_discarded && !is_implausible(part)).unwrap_or(0).min(whole)
        };
        let cached = part_of(input, self.cached);
        let cache_write = part_of(input - cached, self.cache_write);
        TokenUsage { input, cached, cache_write, output, estimated: self.estimated }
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

    #[test]
    fn cache_writes_are_capped_at_the_input_that_was_not_cached() {
        for (reported, expected) in [(None, 0), (Some(20), 20), (Some(90), 70), (Some(1 << 53), 0)]
        {
            let usage = ReportedUsage {
                input: Some(100),
                cached: Some(30),
                cache_write: reported,
                ..Default::default()
            };
            assert_eq!(usage.normalize(100).cache_write, expected, "{reported:?}");
        }
    }
}
