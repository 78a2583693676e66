//! Checks the token updates that reached each counter. Every call reserves, is charged and is
//! refunded a unique amount, so the amount identifies the call.

use std::collections::{HashMap, HashSet};

use super::limit_sets::TOKENS_PER_CALL;
use super::oracle::Oracle;
use crate::support::*;

/// The reports that may leave a counter wrong by one call, because a fault hid the outcome of a write
/// or hit the saving or claiming of their pending adjustments. All other reports must be exact.
#[derive(Default)]
pub struct UncertainReports {
    /// The amounts of charges that were repeated as a compare-and-swap.
    charges: HashSet<u64>,
    totals: HashSet<u64>,
    totals_by_record: HashMap<String, u64>,
}

impl UncertainReports {
    pub fn observe(&mut self, op: &DynamoOp, fault: Option<&Fault>) {
        let condition = op.body["ConditionExpression"].as_str().unwrap_or_default();
        if condition.ends_with(":previous") || condition.ends_with("attribute_not_exists(write_id)")
        {
            self.charges.extend(op.token_update().map(|update| update.tokens as u64));
        }
        let puts = op.body["TransactItems"].as_array().into_iter().flatten();
        let mut items = puts.map(|write| &write["Put"]["Item"]);
        if let Some(record) = items.next()
            && let Some(event) = items.find(|item| item["tokens"].is_object())
        {
            let count = |name| text(&event["tokens"]["M"][name]["N"]).parse::<u64>().unwrap();
            let total = count("input") + count("output");
            self.totals_by_record.insert(text(&record["pk"]["S"]), total);
            if let Some(Fault::Stall(_)) = fault {
                self.totals.insert(total);
            }
        } else if let (Some(pk), Some(_)) = (op.body["Item"]["pk"]["S"].as_str(), fault) {
            self.totals.extend(self.totals_by_record.get(pk));
        }
    }

    /// For the report of a call that used `total`, and that charges `tokens` of it.
    pub fn contains(&self, total: u64, tokens: u64) -> bool {
        self.totals.contains(&total) || self.charges.contains(&tokens)
    }
}

/// Bounds each counter from above: reports add each call's tokens to it at most once, or twice if a
/// write with an unknown outcome landed late.
pub fn check_charges(oracle: &Oracle, updates: &[TokenUpdate], uncertain: &UncertainReports) {
    let due: HashSet<u64> = oracle.calls.values().map(|call| call.charge).collect();
    let mut counts: HashMap<(&str, u64), usize> = HashMap::new();
    // A verify's charge is larger than any report's.
    for update in
        updates.iter().filter(|update| (1..TOKENS_PER_CALL.into()).contains(&update.tokens))
    {
        let tokens = update.tokens as u64;
        assert!(due.contains(&tokens), "no report accounts for {update:?}");
        let count = counts.entry((&update.counter, tokens)).or_default();
        *count += 1;
        let allowed = if uncertain.charges.contains(&tokens) { 2 } else { 1 };
        assert!(*count <= allowed, "over-counted: a report was charged {count} times: {update:?}");
    }
    assert!(!counts.is_empty(), "no report was charged");
}

/// Asserts that no counter refunded a call's tokens twice, to a window or to a leaky bucket, and
/// returns the kind of each refund. Request refunds are always 1, so they cannot be told apart.
pub fn check_refunds(updates: &[TokenUpdate]) -> Vec<&'static str> {
    let (mut refunds, mut kinds) = (HashSet::new(), Vec::new());
    for update in updates.iter().filter(|update| update.tokens < 0) {
        let is_first = refunds.insert((&update.counter, update.tokens));
        assert!(is_first, "tokens were refunded twice: {update:?}");
        kinds.push(if update.is_bucket_only {
            "refund to a bucket alone"
        } else {
            "refund to a window"
        });
    }
    kinds
}
