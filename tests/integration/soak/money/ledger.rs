//! Checks the cost of each event against its call, and of each total against its events.

use std::collections::BTreeMap;

use super::amounts::{Nanos, nanos};
use super::calendar::window;
use super::oracle::{Oracle, Progress};
use crate::support::*;

fn cost_of(event: &Value) -> Option<Nanos> {
    (!event["cost"].is_null()).then(|| nanos(&event["cost"]))
}

/// Checks a round's events, and adds their costs to what their calls' budgets must have spent.
pub fn post_events(oracle: &mut Oracle, events: &[Value]) {
    for event in events {
        let call = &mut oracle.calls[text(&event["requestId"]).parse::<usize>().unwrap()];
        assert!(!std::mem::replace(&mut call.has_event, true), "a call has two events: {event}");
        let tokens = call.usage.billed().filter(|_| call.progress > Progress::Open);
        let tokens = tokens.unwrap_or_else(|| panic!("no served call matches {event}"));
        let [key, group] = [call.key, call.group].map(|node| &oracle.hierarchy.0[node].id);
        assert_eq!(
            fields(event, ["apiKeyPrefix", "groupId", "totalTokens"]),
            json!([key, group, tokens.total()])
        );
        let costs = Vec::from_iter(call.prices.iter().map(|price| Some((*price)?.cost(tokens))));
        let cost = cost_of(event);
        assert!(costs.contains(&cost), "the price at admission gives {costs:?} nanos, not {event}");

        for budget in &call.budgets {
            let timestamp = text(&event["timestamp"]);
            oracle.spent.add(budget.account, budget.unit, &timestamp, cost.unwrap_or(0));
        }
        oracle.record_outcome(match (cost, costs.len()) {
            (None, _) => "event without a price",
            (_, 1) => "event with one possible price",
            _ => "event whose admission raced with a change of price",
        });
    }
    for (number, call) in oracle.calls.iter().enumerate().skip(oracle.first_call_tonight) {
        let is_due = call.progress == Progress::Acknowledged && call.usage.billed().is_some();
        assert!(call.has_event || !is_due, "acknowledged call {number} has no event");
    }
}

/// Asserts that each day's cost and unpriced requests, by key and group, are those of its events.
pub fn check_total_costs(totals: &[Value], events: &[Value]) {
    let mut sums: BTreeMap<[String; 3], [(Nanos, u64); 2]> = BTreeMap::new();
    for total in totals {
        let labels = ["date", "prefix", "group_id"].map(|name| text(&total[name]));
        let (cost, unpriced) = &mut sums.entry(labels).or_default()[0];
        *cost += cost_of(total).unwrap_or(0);
        *unpriced += total["unpriced_requests"].as_u64().unwrap();
    }
    for event in events {
        let [time, key, group] =
            ["timestamp", "apiKeyPrefix", "groupId"].map(|name| text(&event[name]));
        let (cost, unpriced) = &mut sums.entry([window("DAY", &time), key, group]).or_default()[1];
        *cost += cost_of(event).unwrap_or(0);
        *unpriced += u64::from(cost_of(event).is_none());
    }
    for (labels, [total, sum]) in sums {
        assert_eq!(total, sum, "the cost of {labels:?} is not the sum of its events' costs");
    }
}
