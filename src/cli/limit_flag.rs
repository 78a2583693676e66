//! `--limit TYPE/UNIT=N`, as groups and keys take it.

use crate::domain::limits::Limit;

pub fn parse(text: &str) -> Result<Limit, &'static str> {
    let text = text.to_uppercase();
    let parse = || {
        let (kind, rest) = text.split_once('/')?;
        let (unit, threshold) = rest.split_once('=')?;
        let kind = kind.strip_suffix('S').unwrap_or(kind).parse().ok()?;
        Some(Limit { kind, unit: unit.parse().ok()?, threshold: threshold.parse().ok()? })
    };
    parse().ok_or("write it like requests/minute=60 or tokens/day=500000")
}

/// The API's two lists: rate limits, then usage limits.
pub fn split(limits: &[Limit]) -> (Vec<Limit>, Vec<Limit>) {
    limits.iter().partition(|limit| limit.unit.is_rate())
}
