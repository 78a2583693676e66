//! What the clients know, and so which answers are possible. Time is a count of their events.

use std::collections::{BTreeMap, HashMap};

use super::limit_invariants::{Reading, Spend};
use super::plans::Limit;
use super::reported_calls::Call;
use crate::support::*;

pub type Tick = u64;

struct Write<T> {
    value: T,
    begun: Tick,
    answered: Option<Tick>,
    acknowledged: bool,
}

/// A value that requests set. One that failed may have landed all the same.
pub struct Setting<T>(Vec<Write<T>>);

impl<T> Setting<T> {
    pub fn new(value: T) -> Self {
        Self(vec![Write { value, begun: 0, answered: Some(0), acknowledged: true }])
    }

    pub fn begin(&mut self, value: T, begun: Tick) {
        self.0.push(Write { value, begun, answered: None, acknowledged: false });
    }

    pub fn finish(&mut self, begun: Tick, now: Tick, acknowledged: bool) {
        let write = self.0.iter_mut().rfind(|write| write.begun == begun).unwrap();
        (write.answered, write.acknowledged) = (Some(now), acknowledged);
    }

    /// What a request that began at `start` may have read.
    pub fn possible(&self, start: Tick) -> impl Iterator<Item = &T> {
        let is_settled = |write: &&Write<T>| write.acknowledged && write.answered < Some(start);
        let floor = self.0.iter().rfind(is_settled).unwrap().begun;
        let left = self.0.iter().filter(move |write| write.answered.is_none_or(|end| end >= floor));
        left.map(|write| &write.value)
    }
}

/// What keys and groups both have.
pub struct Life {
    pub paused: Setting<bool>,
    pub ends_begun: usize,
    pub end_acknowledged: bool,
    /// When an answer first showed that it had ended.
    pub ended: Option<Tick>,
}

pub struct Group {
    pub life: Life,
    pub parent: Option<usize>,
    pub id: String,
    /// Its external id.
    pub customer: String,
    pub limits: Vec<Limit>,
    /// Its own and its descendants', by number.
    spends: Vec<usize>,
}

pub struct Key {
    pub life: Life,
    pub group: Setting<usize>,
    pub text: String,
    pub prefix: String,
    /// Its own, which never change.
    pub limits: &'static [Limit],
    /// Its admitted calls, each with its group and its number among the spends.
    pub admitted: Vec<(usize, usize)>,
    /// Whether any request for a model has left with it, whatever the answer was.
    pub has_asked: bool,
    /// Whether a call of its own has been settled under the request id that all keys reuse.
    pub has_used_request_id: bool,
    /// How many it has made to each model.
    pub unreserved_calls: HashMap<&'static str, usize>,
}

#[derive(Clone)]
pub struct Reserved {
    pub key: usize,
    pub group: usize,
    /// Its number among the spends.
    pub spend: usize,
    pub text: String,
    pub total: u64,
}

#[derive(Default)]
pub struct Knowledge {
    clock: Tick,
    /// Acknowledged ones only. The root is the first.
    pub groups: Vec<Group>,
    pub keys: Vec<Key>,
    group_numbers: HashMap<String, usize>,
    /// By prefix or digest: how many have tried to claim it, and whether one was told that it had.
    pub claims: HashMap<String, (usize, bool)>,
    pub spends: Vec<Spend>,
    pub readings: Vec<Reading>,
    /// Those of the current act.
    pub reservations: Vec<Reserved>,
    /// The total and the request id of the current act's latest call without a reservation.
    pub latest_unreserved: Option<(u64, String)>,
    /// Those that have been reported, by their total of tokens.
    pub calls: HashMap<u64, Call>,
    /// The true time at which each left, oldest first.
    pub reports_in_flight: BTreeMap<Tick, i64>,
    pub outcomes: BTreeMap<String, usize>,
}

fn life() -> Life {
    Life { paused: Setting::new(false), ends_begun: 0, end_acknowledged: false, ended: None }
}

impl Knowledge {
    pub fn tick(&mut self) -> Tick {
        self.clock += 1;
        self.clock
    }

    pub fn note(&mut self, outcome: impl Into<String>) {
        *self.outcomes.entry(outcome.into()).or_default() += 1;
    }

    /// Counts it at `group` and above, and gives its number.
    pub fn add_spend(&mut self, group: usize, spend: Spend) -> usize {
        let number = self.spends.len();
        self.spends.push(spend);
        self.upward(group).into_iter().for_each(|at| self.groups[at].spends.push(number));
        number
    }

    /// Counts it at its key too.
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
        self.groups.push(Group {
            life: life(),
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
        let group = Setting::new(group);
        self.keys.push(Key {
            life: life(),
            group,
            text,
            prefix,
            limits,
            admitted: vec![],
            has_asked: false,
            has_used_request_id: false,
            unreserved_calls: HashMap::new(),
        });
    }

    pub fn upward(&self, group: usize) -> Vec<usize> {
        std::iter::successors(Some(group), |&at| self.groups[at].parent).collect()
    }

    pub fn deletions_begun(&self, group: usize) -> usize {
        self.upward(group).iter().map(|&at| self.groups[at].life.ends_begun).sum()
    }

    pub fn ends_begun(&self, key: usize, start: Tick) -> usize {
        let Key { life, group, .. } = &self.keys[key];
        life.ends_begun + group.possible(start).map(|&at| self.deletions_begun(at)).sum::<usize>()
    }

    /// Checks a verdict on a key, and gives the group that it names.
    pub fn check_verdict(&mut self, number: usize, start: Tick, verdict: &Value) -> usize {
        assert_ne!(verdict["code"], "NOT_FOUND", "an acknowledged key is lost");
        let group = self.group_numbers[&text(&verdict["group_id"])];
        if verdict["code"] == "REVOKED" {
            assert!(self.ends_begun(number, start) > 0, "a fault read as {verdict}");
            let now = self.tick();
            self.keys[number].life.ended.get_or_insert(now);
            return group;
        }

        let key = &self.keys[number];
        assert!(key.group.possible(start).any(|&at| at == group), "a move was lost: {verdict}");
        let mut lives = vec![&key.life];
        lives.extend(self.upward(group).iter().map(|&at| &self.groups[at].life));
        let has_ended = |life: &&Life| life.ended.is_some_and(|end| end < start);
        assert!(!lives.iter().any(has_ended), "an ended key came back: {verdict}");
        let may_be =
            |life: &Life, paused| life.paused.possible(start).any(|&value| value == paused);
        if verdict["code"] == "DISABLED" {
            assert!(lives.iter().any(|life| may_be(life, true)), "a resumption was lost");
        } else {
            assert!(lives.iter().all(|life| may_be(life, false)), "a pause was lost: {verdict}");
            let code = text(&verdict["code"]);
            assert!(["VALID", "RATE_LIMITED", "USAGE_EXCEEDED"].contains(&code.as_str()));
        }
        group
    }
}
