//! Tracks the calls that clients have reported, and checks the ledger against them.
//!
//! Every call has a unique token total, so an event's total identifies its call.

use std::collections::{BTreeMap, HashMap, HashSet};

use rand::RngExt;
use rand::rngs::StdRng;

use super::oracle::{Oracle, Tick};
use crate::support::*;

pub struct ReportedCall {
    pub key: usize,
    pub model: &'static str,
    /// The unskewed time before its first report.
    pub made_at: i64,
    total: u64,
    /// The output tokens and a basis for the cache counts, if its reports include a breakdown.
    breakdown: Option<(u64, u64)>,
    estimated: bool,
    /// The group that admitted it. Without a reservation, any group that its key was in meanwhile.
    pub groups: HashSet<usize>,
    /// A reservation may be settled under several request ids, and any one may be recorded.
    pub request_ids: HashSet<String>,
    pub is_acknowledged: bool,
    /// The tokens that its report adds to counters.
    pub charge: u64,
    pub attempts_in_flight: usize,
    /// When its latest 503 arrived.
    pub failed_at: Tick,
    /// Whether a 200 has followed all its failures, with no other attempt still adjusting counters.
    pub is_settled: bool,
}

impl ReportedCall {
    pub fn new(key: usize, model: &'static str, total: u64, now: i64, rng: &mut StdRng) -> Self {
        let breakdown = (rng.random_range(0..total / 2), rng.random_range(0..total / 2));
        Self {
            key,
            model,
            made_at: now,
            total,
            breakdown: rng.random_ratio(3, 4).then_some(breakdown),
            estimated: rng.random_ratio(1, 4),
            groups: HashSet::new(),
            request_ids: HashSet::new(),
            is_acknowledged: false,
            charge: total,
            attempts_in_flight: 0,
            failed_at: 0,
            is_settled: false,
        }
    }

    /// The usage fields that all of its reports share.
    pub fn fields(&self) -> Value {
        let mut fields =
            json!({"model": self.model, "tokens": self.total, "estimated": self.estimated});
        if let Some((output, cached)) = self.breakdown {
            fields["input_tokens"] = json!(self.total - output);
            fields["output_tokens"] = json!(output);
            fields["cached_tokens"] = json!(cached / 2);
            fields["cache_write_tokens"] = json!(cached / 3);
        }
        fields
    }

    fn check(&self, event: &Value, oracle: &Oracle) {
        let (output, cached) = self.breakdown.unwrap_or_default();
        let tokens = json!({
            "inputTokens": self.total - output, "outputTokens": output,
            "cachedInputTokens": cached / 2, "cacheWriteTokens": cached / 3,
        });
        assert_eq!(event["tokens"], tokens, "wrong token breakdown: {event}");
        assert_eq!(event["estimated"], self.estimated, "{event}");
        assert_eq!(event["modelSlug"], self.model, "{event}");
        assert_eq!(event["apiKeyPrefix"], oracle.keys[self.key].prefix, "{event}");
        assert!(self.request_ids.contains(&text(&event["requestId"])), "wrong request id: {event}");
        let mut groups = self.groups.iter().map(|&number| &oracle.groups[number]);
        let group = groups.find(|group| event["groupId"] == group.id);
        let group = group.unwrap_or_else(|| panic!("wrong group: {event}"));
        assert_eq!(event["externalEntityId"], group.customer, "{event}");
    }
}

/// Asserts that each acknowledged call has exactly one event. A call whose reports all got a 503
/// may have one or none.
pub fn check_events(oracle: &Oracle, events: &[Value]) {
    let (mut recorded, mut ids) = (HashMap::new(), HashSet::new());
    for event in events {
        let total = event["totalTokens"].as_u64().unwrap();
        let call =
            oracle.calls.get(&total).unwrap_or_else(|| panic!("no reported call matches {event}"));
        call.check(event, oracle);
        if let Some(first) = recorded.insert(total, event) {
            panic!("a call has two events: {first} and {event}");
        }
        assert!(ids.insert(text(&event["idempotencyKey"])), "two calls share the id of {event}");
    }
    for (total, call) in oracle.calls.iter().filter(|(_, call)| call.is_acknowledged) {
        assert!(
            recorded.contains_key(total),
            "an acknowledged call has no event: {}",
            call.fields()
        );
    }
}

const LABELS: [&str; 5] = ["date", "prefix", "model", "group_id", "external_entity_id"];
const AMOUNTS: [&str; 7] = [
    "requests",
    "estimated_requests",
    "input_tokens",
    "cached_tokens",
    "cache_write_tokens",
    "output_tokens",
    "total_tokens",
];

fn as_total(event: &Value) -> Value {
    let tokens = &event["tokens"];
    json!({
        "date": text(&event["timestamp"]).split_once('T').unwrap().0,
        "prefix": event["apiKeyPrefix"], "model": event["modelSlug"],
        "group_id": event["groupId"], "external_entity_id": event["externalEntityId"],
        "requests": 1, "estimated_requests": u64::from(event["estimated"] == true),
        "input_tokens": tokens["inputTokens"], "cached_tokens": tokens["cachedInputTokens"],
        "cache_write_tokens": tokens["cacheWriteTokens"],
        "output_tokens": tokens["outputTokens"], "total_tokens": event["totalTokens"],
    })
}

/// Asserts that the totals equal the sums of the events, for each day, key, model and group.
pub fn check_totals(totals: &[Value], events: &[Value]) {
    let of_events: Vec<Value> = events.iter().map(as_total).collect();
    let mut sums_by_label: BTreeMap<_, [[u64; AMOUNTS.len()]; 2]> = BTreeMap::new();
    for (side, rows) in [totals, &of_events].into_iter().enumerate() {
        for row in rows {
            let sums =
                &mut sums_by_label.entry(LABELS.map(|name| text(&row[name]))).or_default()[side];
            for (sum, name) in sums.iter_mut().zip(AMOUNTS) {
                *sum += row[name].as_u64().unwrap();
            }
        }
    }
    for (labels, [total, sum]) in sums_by_label {
        assert_eq!(total, sum, "the total of {labels:?} is not the sum of its events");
    }
}
