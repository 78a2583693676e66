//! The test oracle: what the clients have observed, and so which responses are possible.

use std::collections::{BTreeMap, HashMap};

use super::limit_invariants::{Spend, UsageReading};
use super::limit_sets::Limit;
use super::reported_calls::ReportedCall;
use crate::support::*;

/// A logical clock, which counts the clients' events.
pub type Tick = u64;

struct WriteAttempt<T> {
    value: T,
    begun: Tick,
    finished: Option<Tick>,
    acknowledged: bool,
}

/// A value that concurrent requests write. A write that failed may still have been applied.
pub struct TrackedValue<T>(Vec<WriteAttempt<T>>);

impl<T> TrackedValue<T> {
    pub fn new(value: T) -> Self {
        Self(vec![WriteAttempt { value, begun: 0, finished: Some(0), acknowledged: true }])
    }

    pub fn begin(&mut self, value: T, begun: Tick) {
        self.0.push(WriteAttempt { value, begun, finished: None, acknowledged: false });
    }

    pub fn finish(&mut self, begun: Tick, now: Tick, acknowledged: bool) {
        let write = self.0.iter_mut().rfind(|write| write.begun == begun).unwrap();
        (write.finished, write.acknowledged) = (Some(now), acknowledged);
    }

    /// The values that a request that began at `start` may have read.
    pub fn possible(&self, start: Tick) -> impl Iterator<Item = &T> {
        let is_settled =
            |write: &&WriteAttempt<T>| write.acknowledged && write.finished < Some(start);
        let floor = self.0.iter().rfind(is_settled).unwrap().begun;
        let candidates =
            self.0.iter().filter(move |write| write.finished.is_none_or(|end| end >= floor));
        candidates.map(|write| &write.value)
    }
}

/// Whether a key or group is paused or removed. Removal is revocation for a key and deletion for a
/// group.
pub struct EntityStatus {
    pub paused: TrackedValue<bool>,
    pub removals_begun: usize,
    pub removal_acknowledged: bool,
    /// When a response first showed that it was removed.
    pub removed_at: Option<Tick>,
}

pub struct KnownGroup {
    pub status: EntityStatus,
    pub parent: Option<usize>,
    pub id: String,
    /// Its external id.
    pub customer: String,
    /// These never change, but move between the group itself and its plans.
    pub limits: Vec<Limit>,
    /// Indices of its own and its descendants' spends.
    spends: Vec<usize>,
}

/// A plan that gives its followers `limits`, provided that they override the first `overrides` of
/// them, for which it has higher thresholds.
pub struct KnownPlan {
    pub id: String,
    pub limits: &'static [Limit],
    pub overrides: usize,
}

pub struct KnownKey {
    pub status: EntityStatus,
    pub group: TrackedValue<usize>,
    pub text: String,
    pub prefix: String,
    /// The key's own limits, which never change.
    pub limits: &'static [Limit],
    /// Its admitted calls, each as a group index and a spend index.
    pub admitted: Vec<(usize, usize)>,
    /// Whether any request that names a model was sent with it, whatever the response.
    pub has_requested_model: bool,
    /// Whether one of its calls has been settled under the request id that all keys reuse.
    pub has_used_request_id: bool,
    /// The number of calls without a reservation, per model.
    pub unreserved_calls: HashMap<&'static str, usize>,
}

#[derive(Clone)]
pub struct OpenReservation {
    pub key: usize,
    pub group: usize,
    /// The index of its spend.
    pub spend: usize,
    pub text: String,
    pub total: u64,
}

#[derive(Default)]
pub struct Oracle {
    clock: Tick,
    /// Only groups whose creation was acknowledged. The root is first.
    pub groups: Vec<KnownGroup>,
    pub plans: Vec<KnownPlan>,
    pub keys: Vec<KnownKey>,
    group_numbers: HashMap<String, usize>,
    /// By prefix or digest: the number of attempts to claim it, and whether one was acknowledged.
    pub claims: HashMap<String, (usize, bool)>,
    pub spends: Vec<Spend>,
    pub readings: Vec<UsageReading>,
    /// The current phase's reservations.
    pub reservations: Vec<OpenReservation>,
    /// The token total and request id of the current phase's latest call without a reservation.
    pub latest_unreserved: Option<(u64, String)>,
    /// The reported calls, by token total.
    pub calls: HashMap<u64, ReportedCall>,
    /// The unskewed time at which each was sent, oldest first.
    pub reports_in_flight: BTreeMap<Tick, i64>,
    pub outcomes: BTreeMap<String, usize>,
}

fn initial_status() -> EntityStatus {
    EntityStatus {
        paused: TrackedValue::new(false),
        removals_begun: 0,
        removal_acknowledged: false,
        removed_at: None,
    }
}

impl Oracle {
    pub fn tick(&mut self) -> Tick {
        self.clock += 1;
        self.clock
    }

    pub fn record_outcome(&mut self, outcome: impl Into<String>) {
        *self.outcomes.entry(outcome.into()).or_default() += 1;
    }

    /// Adds a spend to `group` and its ancestors, and returns its index.
    pub fn add_spend(&mut self, group: usize, spend: Spend) -> usize {
        let number = self.spends.len();
        self.spends.push(spend);
        self.lineage(group).into_iter().for_each(|index| self.groups[index].spends.push(number));
        number
    }

    /// Like `add_spend`, but also adds it to the key.
    pub fn add_call(&mut self, key: usize, group: usize, call: Spend) -> usize {
        let number = self.add_spend(group, call);
        self.keys[key].admitted.push((group, number));
        number
    }

    pub fn spends_of(&self, group: usize) -> impl Iterator<Item = &Spend> {
        self.groups[group].spends.iter().map(|&number| &self.spends[number])
    }

    pub fn add_group(&mut self, group: &Value, parent: Option<usize>, limits: &[Limit]) {
        let (id, customer) = (text(&group["id"]), text(&group["metadata"]["external_entity_id"]));
        self.group_numbers.insert(id.clone(), self.groups.len());
        self.groups.push(KnownGroup {
            status: initial_status(),
            parent,
            id,
            customer,
            limits: limits.into(),
            spends: vec![],
        });
    }

    pub fn add_key(
        &mut self,
        text: String,
        prefix: String,
        group: usize,
        limits: &'static [Limit],
    ) {
        let group = TrackedValue::new(group);
        self.keys.push(KnownKey {
            status: initial_status(),
            group,
            text,
            prefix,
            limits,
            admitted: vec![],
            has_requested_model: false,
            has_used_request_id: false,
            unreserved_calls: HashMap::new(),
        });
    }

    pub fn lineage(&self, group: usize) -> Vec<usize> {
        std::iter::successors(Some(group), |&index| self.groups[index].parent).collect()
    }

    pub fn deletions_begun(&self, group: usize) -> usize {
        self.lineage(group).iter().map(|&index| self.groups[index].status.removals_begun).sum()
    }

    pub fn removals_begun(&self, key: usize, start: Tick) -> usize {
        let KnownKey { status, group, .. } = &self.keys[key];
        status.removals_begun
            + group.possible(start).map(|&index| self.deletions_begun(index)).sum::<usize>()
    }

    /// Asserts that a verdict on a key is possible, and returns the group that it names.
    pub fn check_verdict(&mut self, number: usize, start: Tick, verdict: &Value) -> usize {
        assert_ne!(verdict["code"], "NOT_FOUND", "an acknowledged key is lost");
        let group = self.group_numbers[&text(&verdict["group_id"])];
        if verdict["code"] == "REVOKED" {
            assert!(self.removals_begun(number, start) > 0, "a fault surfaced as {verdict}");
            let now = self.tick();
            self.keys[number].status.removed_at.get_or_insert(now);
            return group;
        }

        let key = &self.keys[number];
        assert!(
            key.group.possible(start).any(|&index| index == group),
            "a move was lost: {verdict}"
        );
        let mut statuses = vec![&key.status];
        statuses.extend(self.lineage(group).iter().map(|&index| &self.groups[index].status));
        let was_revoked = |status: &&EntityStatus| status.removed_at.is_some_and(|end| end < start);
        assert!(!statuses.iter().any(was_revoked), "a revoked key was reactivated: {verdict}");
        let may_be = |status: &EntityStatus, paused| {
            status.paused.possible(start).any(|&value| value == paused)
        };
        if verdict["code"] == "DISABLED" {
            assert!(statuses.iter().any(|status| may_be(status, true)), "a resume was lost");
        } else {
            assert!(
                statuses.iter().all(|status| may_be(status, false)),
                "a pause was lost: {verdict}"
            );
            let code = text(&verdict["code"]);
            assert!(["VALID", "RATE_LIMITED", "USAGE_EXCEEDED"].contains(&code.as_str()));
        }
        group
    }
}
