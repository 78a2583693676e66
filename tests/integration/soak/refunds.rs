//! Checks the refunds that reached the table. Every call reserves a unique amount, so the amount
//! identifies the call.

use std::collections::HashSet;

use crate::support::*;

/// Each attribute that an update decrements, and by how much.
fn subtractions(update: &DynamoOp) -> Vec<(&str, u64)> {
    let body = &update.body;
    let expression = body["UpdateExpression"].as_str().unwrap();
    let actions = expression.strip_prefix("ADD ").into_iter().flat_map(|list| list.split(", "));
    let subtraction = |action: &str| {
        let (name, value) = action.split_once(' ')?;
        let amount = body["ExpressionAttributeValues"][value]["N"].as_str()?.strip_prefix('-')?;
        Some((body["ExpressionAttributeNames"][name].as_str()?, amount.parse().ok()?))
    };
    actions.filter_map(subtraction).collect()
}

/// Asserts that no counter refunded a call's tokens twice, to a window or to a leaky bucket, and
/// returns the kind of each refund. Request refunds are always 1, so they cannot be told apart.
pub fn check_refunds(updates: &[DynamoOp]) -> Vec<&'static str> {
    let (mut refunds, mut kinds) = (HashSet::new(), Vec::new());
    for update in updates {
        let mut lowered = subtractions(update);
        lowered.retain(|(attribute, _)| attribute.starts_with("TOKEN"));
        let Some(amount) = lowered.iter().map(|&(_, amount)| amount).max() else { continue };
        let counter = update.body["Key"].to_string();
        assert!(refunds.insert((counter, amount)), "tokens were refunded twice: {lowered:?}");
        let is_bucket_alone = lowered.iter().all(|(attribute, _)| attribute.ends_with(":total"));
        kinds.push(if is_bucket_alone { "refund to a bucket alone" } else { "refund to a window" });
    }
    kinds
}
