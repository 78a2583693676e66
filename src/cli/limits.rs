//! Parses `--limit TYPE/UNIT=N` and formats limits, for both groups and keys.

use crate::domain::limits::Limit;

pub fn parse(text: &str) -> Result<Limit, &'static str> {
    let text = text.to_uppercase();
    let parse = || {
        let (kind, rest) = text.split_once('/')?;
        let (unit, threshold) = rest.split_once('=')?;
        let kind = kind.strip_suffix('S').unwrap_or(kind).parse().ok()?;
        Some(Limit { kind, unit: unit.parse().ok()?, threshold: threshold.parse().ok()? })
    };
    parse().ok_or("expected a limit such as requests/minute=60 or tokens/day=500000; the units are second, minute, day and month")
}

/// Splits limits into the API's two lists: `(rate_limits, usage_limits)`.
pub fn split(limits: &[Limit]) -> (Vec<Limit>, Vec<Limit>) {
    limits.iter().partition(|limit| limit.unit.is_rate())
}

/// Formats a limit as, for example, `60 requests/minute`.
pub fn format_limit(limit: &Limit) -> String {
    format!("{} {}s/{}", limit.threshold, limit.kind, limit.unit).to_lowercase()
}
