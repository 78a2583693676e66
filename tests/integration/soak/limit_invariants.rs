//! Checks two invariants against what the clients have spent: no fixed window admits more than its
//! threshold, and none counts less than was acknowledged.

use std::collections::BTreeMap;

use super::adjustments::UncertainReports;
use super::clock::{TimeSpan, window};
use super::limit_sets::Limit;
use super::oracle::{Oracle, Tick};
use crate::support::*;

/// Longer than the clock skew plus a typical request's duration.
const MAX_CONSECUTIVE_WINDOWS: i64 = 8;

/// An admitted call or a token report that was acknowledged with a 200.
pub struct Spend {
    pub span: TimeSpan,
    pub finished: Tick,
    /// False for a report, which counts only tokens and may exceed any threshold.
    pub is_call: bool,
    pub tokens: u64,
    pub settlement: Option<Settlement>,
    /// For a report, the total of its call.
    pub call_total: Option<u64>,
}

/// The attempts to settle a call. Any of them may have been applied, whatever its response was.
#[derive(Clone, Copy)]
pub struct Settlement {
    pub total: u64,
    pub begun: Tick,
    pub earliest: i64,
}

/// A response from the group usage route.
pub struct UsageReading {
    pub group: usize,
    pub span: TimeSpan,
    pub begun: Tick,
    pub finished: Tick,
    pub entries: Vec<Value>,
}

impl Spend {
    pub fn new(span: TimeSpan, finished: Tick, is_call: bool, tokens: u64) -> Self {
        Self { span, finished, is_call, tokens, settlement: None, call_total: None }
    }

    /// A later attempt may go through an instance whose clock is further behind.
    pub fn begin_settling(&mut self, attempt: Settlement) {
        let all = self.settlement.get_or_insert(attempt);
        all.begun = all.begun.min(attempt.begun);
        all.earliest = all.earliest.min(attempt.earliest);
    }

    /// The minimum that its window must count for it at `now`. A closed window gets no refund.
    fn min_counted(&self, limit: &Limit, now: Tick) -> u64 {
        if limit.kind == "REQUEST" {
            return self.is_call.into();
        }
        let in_time = self.settlement.filter(|settlement| {
            settlement.begun < now
                && window(limit.unit, settlement.earliest) <= window(limit.unit, self.span.latest)
        });
        in_time.map_or(self.tokens, |settlement| settlement.total.min(self.tokens))
    }
}

pub fn check_thresholds(oracle: &Oracle) {
    for (number, group) in oracle.groups.iter().enumerate() {
        for limit in &group.limits {
            let calls = oracle.spends_of(number).filter(|spend| spend.is_call);
            check_threshold(&format!("group {number}"), limit, calls);
        }
    }
    // A key's counter moves with it, so its calls in all groups are checked together.
    for (number, key) in oracle.keys.iter().enumerate() {
        for limit in key.limits {
            let calls = key.admitted.iter().map(|&(_, spend)| &oracle.spends[spend]);
            check_threshold(&format!("key {number}"), limit, calls);
        }
    }
}

/// A call near a window boundary may have been counted on either side. So every run of consecutive
/// windows is checked, against the calls that must have been counted inside it.
fn check_threshold<'a>(owner: &str, limit: &Limit, calls: impl Iterator<Item = &'a Spend>) {
    // Keyed by the first and last window that a call may be in.
    let mut amounts: BTreeMap<(i64, i64), u64> = BTreeMap::new();
    for call in calls {
        let windows = call.span.windows(limit.unit).into_inner();
        *amounts.entry(windows).or_default() += call.min_counted(limit, Tick::MAX);
    }
    for &(first, _) in amounts.keys() {
        for length in 1..=MAX_CONSECUTIVE_WINDOWS {
            let last = first + length - 1;
            let begun_within = amounts.range((first, first)..=(last, last));
            let within = begun_within.filter(|((_, end), _)| *end <= last);
            let admitted: u64 = within.map(|(_, amount)| amount).sum();
            assert!(
                admitted <= length as u64 * limit.threshold,
                "windows {first} to {last} of {owner} admitted {admitted}: {limit:?}"
            );
        }
    }
}

/// Checks each usage reading's lower bound. `adjustments` checks the upper one.
pub fn check_counts(oracle: &Oracle, uncertain: &UncertainReports) {
    for reading in &oracle.readings {
        for limit in &oracle.groups[reading.group].limits {
            let windows = reading.span.windows(limit.unit);
            if !["DAY", "MONTH"].contains(&limit.unit) || windows.start() != windows.end() {
                continue;
            }
            let spends = oracle.spends_of(reading.group);
            let min_counted: u64 = spends
                .filter(|spend| {
                    spend.finished < reading.begun && spend.span.windows(limit.unit) == windows
                })
                .filter(|spend| {
                    !spend.call_total.is_some_and(|total| uncertain.contains(total, spend.tokens))
                })
                .map(|spend| spend.min_counted(limit, reading.finished))
                .sum();
            let matches_limit =
                |entry: &&Value| entry["type"] == limit.kind && entry["unit"] == limit.unit;
            let entry = reading.entries.iter().find(matches_limit).unwrap();
            let counted = entry["current_usage"].as_u64().unwrap_or(0);
            assert!(
                counted >= min_counted,
                "under-counted: {min_counted} were spent, but the usage is {entry}"
            );
        }
    }
}
