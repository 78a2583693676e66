//! The limits of the soak test's groups and keys: low enough to reject some calls, and high enough
//! to admit many.

use crate::support::*;

/// Roughly what one call reserves. It is large so that every call's amount can be unique, yet weigh
/// about the same against a limit.
pub const TOKENS_PER_CALL: u64 = 1_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limit {
    pub kind: &'static str,
    pub unit: &'static str,
    pub threshold: u64,
}

impl Limit {
    pub fn matches(&self, view: &Value) -> bool {
        view["type"] == self.kind
            && view["unit"] == self.unit
            && view["threshold"] == self.threshold
    }
}

const fn requests(threshold: u64, unit: &'static str) -> Limit {
    Limit { kind: "REQUEST", unit, threshold }
}

const fn tokens_for_calls(calls: u64, unit: &'static str) -> Limit {
    Limit { kind: "TOKEN", unit, threshold: calls * TOKENS_PER_CALL + TOKENS_PER_CALL / 4 }
}

/// A longer run has more groups, not more calls per group. The first set limits tokens only per
/// second, so that a refund in the next second touches only the leaky bucket.
pub const CUSTOMER_LIMITS: [&[Limit]; 2] = [
    &[requests(6, "MINUTE"), tokens_for_calls(2, "SECOND"), requests(10, "DAY")],
    &[
        requests(3, "SECOND"),
        tokens_for_calls(4, "MINUTE"),
        tokens_for_calls(7, "DAY"),
        requests(10, "MONTH"),
    ],
];

/// Half the keys have no limits of their own. A key makes few calls, so the others' limits are low.
pub const KEY_LIMITS: [&[Limit]; 4] = [
    &[],
    &[],
    &[requests(1, "MINUTE"), tokens_for_calls(3, "MONTH")],
    &[requests(3, "MINUTE"), tokens_for_calls(1, "DAY")],
];

/// The root's limits. January 30 exhausts a daily limit, and January 31 the rest of the monthly
/// one.
pub fn root(operations: u64) -> Vec<Limit> {
    let (daily, monthly) = (operations / 42, operations / 23);
    vec![
        requests(6, "SECOND"),
        tokens_for_calls(200, "MINUTE"),
        requests(daily, "DAY"),
        tokens_for_calls(daily, "DAY"),
        requests(monthly, "MONTH"),
        tokens_for_calls(monthly, "MONTH"),
    ]
}

/// Adds `limits` to the body of a key request, as the key's own limits.
pub fn with_key_limits(mut body: Value, limits: &[Limit]) -> Value {
    let entry = model(MODEL, &as_json(limits));
    for field in ["rate_limits", "usage_limits"] {
        body[field] = entry[field].clone();
    }
    body
}

pub fn as_json(limits: &[Limit]) -> Vec<Value> {
    limits.iter().map(|rule| limit(rule.kind, rule.unit, rule.threshold)).collect()
}
