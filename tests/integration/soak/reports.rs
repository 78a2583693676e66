//! A worker's usage reports, sent as real gateways send them: late, repeated, concurrently
//! duplicated, and retried after a 503.

use rand::RngExt;

use super::clock::{MIN_SKEW, TimeSpan};
use super::limit_invariants::{Settlement, Spend};
use super::limit_sets::TOKENS_PER_CALL;
use super::oracle::OpenReservation;
use super::reported_calls::ReportedCall;
use super::worker::{Worker, assert_plausible_status};
use crate::support::*;

const REUSED_REQUEST_ID: &str = "chatcmpl-1";
/// No group has this model, so no limit applies to it.
const UNLISTED_MODEL: &str = "lab/unlisted";

impl Worker {
    /// Reports a call without a reservation: a new one, or a repeat of the latest.
    pub async fn report(&mut self, key: usize) -> ApiResponse {
        let latest = self.oracle().latest_unreserved.clone();
        let (total, request_id) = match latest.filter(|_| self.rng.random_ratio(1, 4)) {
            Some(repeat) => repeat,
            None => self.new_unreserved_call(key),
        };
        let was_acknowledged = self.oracle().calls[&total].is_acknowledged;
        let (response, is_first) = self.deliver(total, request_id, None).await;
        let mut oracle = self.oracle();
        let call = &oracle.calls[&total];
        if is_first && call.model == MODEL {
            let span = TimeSpan::new(call.made_at, MIN_SKEW, self.app.time());
            let report =
                Spend { call_total: Some(total), ..Spend::new(span, oracle.tick(), false, total) };
            // The key may be moving, so only the root is certain to count it.
            oracle.add_spend(0, report);
        }
        if was_acknowledged {
            oracle.record_outcome("report repeated");
        }
        response
    }

    /// Request ids are numbered per key and model, so different keys and models reuse them.
    fn new_unreserved_call(&mut self, key: usize) -> (u64, String) {
        let model = if self.rng.random_ratio(1, 3) { UNLISTED_MODEL } else { MODEL };
        let total = TOKENS_PER_CALL / 10 + self.oracle().tick();
        let call = ReportedCall::new(key, model, total, self.app.time(), &mut self.rng);
        let mut oracle = self.oracle();
        oracle.calls.insert(total, call);
        let count = oracle.keys[key].unreserved_calls.entry(model).or_default();
        *count += 1;
        let request_id = format!("request-{count}");
        oracle.latest_unreserved.insert((total, request_id)).clone()
    }

    /// Settles a reservation: often one that is already settled, and usually under a reused request
    /// id.
    pub async fn settle(&mut self) -> ApiResponse {
        let count = self.oracle().reservations.len();
        // Only a prompt refund reaches the leaky bucket of a per-second limit.
        let is_prompt = self.rng.random_ratio(1, 3);
        let number = if is_prompt { count - 1 } else { self.pick(count).unwrap() };
        let reuses_id = self.rng.random_ratio(3, 4);
        let request_id =
            if reuses_id { REUSED_REQUEST_ID.into() } else { self.rng.random::<u64>().to_string() };
        let OpenReservation { key, group, spend, text, total } =
            self.oracle().reservations[number].clone();
        let (begun, sent) = self.now();
        let attempt = Settlement { total, begun, earliest: sent + MIN_SKEW };
        self.oracle().spends[spend].begin_settling(attempt);
        let tokens = total.saturating_sub(self.oracle().spends[spend].tokens);
        let mut call = ReportedCall::new(key, MODEL, total, sent, &mut self.rng);
        call.charge = tokens;
        self.oracle().calls.entry(total).or_insert(call).groups.insert(group);

        let (response, is_first) = self.deliver(total, request_id, Some(text)).await;
        if !is_first {
            return response;
        }
        let mut oracle = self.oracle();
        if reuses_id && std::mem::replace(&mut oracle.keys[key].has_used_request_id, true) {
            oracle.record_outcome("settle under another call's request id");
        }
        // Any attempt so far may have been the one that counted.
        let earliest = oracle.spends[spend].settlement.unwrap().earliest;
        let span = TimeSpan::new(earliest, 0, self.app.time());
        let excess =
            Spend { call_total: Some(total), ..Spend::new(span, oracle.tick(), false, tokens) };
        oracle.add_spend(group, excess);
        response
    }

    /// Sends the report of the call with this total, and usually retries after a 503. Also returns
    /// whether this is what first settled the call.
    async fn deliver(
        &mut self,
        total: u64,
        request_id: String,
        reservation: Option<String>,
    ) -> (ApiResponse, bool) {
        let was_acknowledged = self.oracle().calls[&total].is_acknowledged;
        let by_prefix = reservation.is_some() && self.rng.random_ratio(1, 3);
        let (start, body) = {
            let mut oracle = self.oracle();
            let call = oracle.calls.get_mut(&total).unwrap();
            call.request_ids.insert(request_id.clone());
            let (key, mut body) = (call.key, call.fields());
            if by_prefix {
                body["prefix"] = json!(oracle.keys[key].prefix);
            } else {
                body["key"] = json!(oracle.keys[key].text);
            }
            body["request_id"] = json!(request_id);
            body["reservation"] = json!(reservation);
            (oracle.tick(), body)
        };
        let has_duplicate = self.rng.random_ratio(1, 3);
        let mut response = if has_duplicate {
            let duplicates = (self.attempt(&self.app, &body), self.attempt(&self.other, &body));
            let (one, other) = tokio::join!(duplicates.0, duplicates.1);
            self.oracle().record_outcome("report with a duplicate");
            // Each sender retries its own failure.
            if one.status == 200 { other } else { one }
        } else {
            self.attempt(&self.app, &body).await
        };
        let mut last_sent = start;
        while response.status == 503 && self.rng.random_ratio(3, 4) {
            last_sent = self.oracle().tick();
            response = self.attempt(&self.other, &body).await;
            self.oracle().record_outcome(format!("report after a 503 {}", response.status));
        }

        let oracle = &mut *self.oracle();
        let call = oracle.calls.get_mut(&total).unwrap();
        // This may be the report that was recorded, even if another client got its response first.
        if reservation.is_none() && !was_acknowledged {
            call.groups.extend(oracle.keys[call.key].group.possible(start));
        }
        let is_settled =
            response.status == 200 && call.attempts_in_flight == 0 && call.failed_at < last_sent;
        let is_first = is_settled && !std::mem::replace(&mut call.is_settled, true);
        (response, is_first)
    }

    /// Sends a report once. While it may still be recorded, it limits how far the clock can
    /// advance.
    async fn attempt(&self, instance: &TestApp, body: &Value) -> ApiResponse {
        let total = body["tokens"].as_u64().unwrap();
        let flight_id = {
            let mut oracle = self.oracle();
            oracle.calls.get_mut(&total).unwrap().attempts_in_flight += 1;
            let flight_id = oracle.tick();
            oracle.reports_in_flight.insert(flight_id, instance.time());
            flight_id
        };
        let request =
            ApiRequest::new("POST", "usage").with_credential(&instance.gateway).json(body.clone());
        let response = instance.send(request).await;
        assert_plausible_status(&response, false);
        if response.status == 503 {
            instance.dynamo.wait_for_stalled_ops().await;
        }
        let mut oracle = self.oracle();
        oracle.reports_in_flight.remove(&flight_id);
        let now = oracle.tick();
        let call = oracle.calls.get_mut(&total).unwrap();
        call.attempts_in_flight -= 1;
        if response.status == 200 {
            call.is_acknowledged = true;
        } else {
            call.failed_at = now;
        }
        response
    }
}
