//! A worker's admission requests (verify and forward auth), and its reads of group usage.

use rand::RngExt;

use super::clock::TimeSpan;
use super::limit_invariants::{Spend, UsageReading};
use super::limit_sets::TOKENS_PER_CALL;
use super::oracle::{OpenReservation, Tick};
use super::worker::{Worker, assert_plausible_status};
use crate::support::*;

impl Worker {
    /// The logical time and the unskewed time, taken as a request is sent.
    pub fn now(&self) -> (Tick, i64) {
        (self.oracle().tick(), self.app.time())
    }

    fn span_since(&self, sent: i64) -> TimeSpan {
        TimeSpan::new(sent, self.skew, self.app.time())
    }

    fn new_spend(&self, span: TimeSpan, is_call: bool, tokens: u64) -> Spend {
        Spend::new(span, self.oracle().tick(), is_call, tokens)
    }

    /// Forward auth's rejections name no group, so they are checked less strictly than verify's.
    pub async fn forward_auth(&self, number: usize) -> ApiResponse {
        let (start, sent) = self.now();
        self.oracle().keys[number].has_requested_model = true;
        let request = self.app.forward_auth(&self.oracle().keys[number].text);
        let response = self.app.send(request).await;
        let call = self.new_spend(self.span_since(sent), true, 0);
        let mut oracle = self.oracle();
        match (response.status, response.body["error"]["code"].as_str()) {
            (200, _) => {
                let verdict =
                    json!({"code": "VALID", "group_id": response.headers["x-keyward-group"]});
                let group = oracle.check_verdict(number, start, &verdict);
                oracle.add_call(number, group, call);
            }
            (401, Some("REVOKED")) if oracle.removals_begun(number, start) > 0 => {}
            (403, Some("DISABLED")) | (429, Some("USAGE_EXCEEDED" | "RATE_LIMITED")) | (503, _) => {
            }
            _ => panic!("a fault surfaced as {response:?}"),
        }
        response
    }

    /// Often reuses the last admitted key, because a customer's calls come in bursts.
    pub async fn verify(&mut self, picked: usize) -> ApiResponse {
        let number = self.last_admitted.take().filter(|_| self.rng.random()).unwrap_or(picked);
        self.verify_key(number).await
    }

    pub async fn verify_key(&mut self, number: usize) -> ApiResponse {
        self.oracle().keys[number].has_requested_model = true;
        let (start, sent) = self.now();
        let key = self.oracle().keys[number].text.clone();
        // Every call reserves, uses and is refunded a unique amount, which identifies it.
        let tokens = TOKENS_PER_CALL + start;
        let response = self.app.verify(json!({"key": key, "model": MODEL, "tokens": tokens})).await;
        assert_plausible_status(&response, false);
        if response.status != 200 {
            return response;
        }
        let group = self.oracle().check_verdict(number, start, &response.body);
        if response.body["valid"] == true {
            self.last_admitted = Some(number);
            let total = if self.rng.random_ratio(1, 3) {
                tokens + TOKENS_PER_CALL / 2 + start
            } else {
                TOKENS_PER_CALL / 2 - start
            };
            let call = self.new_spend(self.span_since(sent), true, tokens);
            let mut oracle = self.oracle();
            let (spend, text) =
                (oracle.add_call(number, group, call), text(&response.body["reservation"]));
            let reserved = OpenReservation { key: number, group, spend, text, total };
            oracle.reservations.push(reserved);
        } else if let Some(unit) = response.body["limit"]["unit"].as_str() {
            let kind = text(&response.body["limit"]["type"]);
            self.oracle().record_outcome(format!("limit per {unit}"));
            self.oracle()
                .record_outcome(format!("limit on {kind} {}", text(&response.body["code"])));
            self.check_own_limit(number, group, &response.body["limit"]);
            self.check_plan_limit(group, &response.body["limit"]);
        }
        response
    }

    /// If a per-key limit rejected the call, asserts that the limit belongs to this key.
    fn check_own_limit(&self, number: usize, group: usize, exceeded: &Value) {
        let Some(source) = exceeded["source_key"].as_str() else { return };
        let mut oracle = self.oracle();
        let key = &oracle.keys[number];
        assert!(
            source == key.prefix && key.limits.iter().any(|limit| limit.matches(exceeded)),
            "rejected by another key's limit: {exceeded}"
        );
        if key.admitted.iter().any(|&(spent_in, _)| spent_in != group) {
            oracle.record_outcome("key's limit after a move");
        }
        oracle.record_outcome(format!("key's limit on {}", text(&exceeded["type"])));
    }

    /// If a plan's limit rejected the call, asserts that it was not overridden, and that its follower
    /// is the key's group or an ancestor.
    fn check_plan_limit(&self, group: usize, exceeded: &Value) {
        let Some(follower) = exceeded["follower_group"].as_str() else { return };
        let mut oracle = self.oracle();
        let mut lineage = oracle.lineage(group).into_iter().map(|index| &oracle.groups[index]);
        let limits = lineage.find(|group| group.id == follower).map(|group| &group.limits);
        assert!(
            limits.into_iter().flatten().any(|limit| limit.matches(exceeded)),
            "rejected by a limit that the follower does not have: {exceeded}"
        );
        oracle.record_outcome("limit from a plan");
    }

    pub async fn read_usage(&self, group: usize) -> ApiResponse {
        let (begun, sent) = self.now();
        let path = format!("groups/{}/usage", self.oracle().groups[group].id);
        let response = self.app.get(&path).await;
        let (span, mut oracle) = (self.span_since(sent), self.oracle());
        assert_plausible_status(&response, oracle.deletions_begun(group) > 0);
        if response.status == 200 {
            let entries = response.body["usage"][MODEL].as_array().unwrap().clone();
            let finished = oracle.tick();
            oracle.readings.push(UsageReading { group, span, begun, finished, entries });
        }
        response
    }
}
