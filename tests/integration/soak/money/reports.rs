//! A worker's usage reports: by key or by prefix, with or without a reservation, late and repeated.

use rand::RngExt;
use rand::rngs::StdRng;

use super::amounts::Tokens;
use super::oracle::{Call, Progress, Usage};
use super::worker::Worker;
use crate::soak::clock::TimeSpan;
use crate::soak::oracle::Tick;
use crate::soak::worker::assert_plausible_status;
use crate::support::*;

/// It may exceed the call's estimate, and is then charged all the same.
pub fn random_usage(rng: &mut StdRng) -> Usage {
    let [uncached, cached, cache_write] = [(); 3].map(|()| rng.random_range(0..300));
    let tokens = Tokens { uncached, cached, cache_write, output: rng.random_range(1..1000) };
    match rng.random_range(0..12) {
        0 => Usage::Failed,
        1 => Usage::ServedWithoutTokens,
        2 => Usage::TotalOnly(tokens.total()),
        _ => Usage::Split(tokens),
    }
}

fn usage_fields(usage: Usage) -> Value {
    match usage {
        Usage::Split(tokens) => json!({
            "tokens": tokens.total(), "input_tokens": tokens.input(), "output_tokens": tokens.output,
            "cached_tokens": tokens.cached, "cache_write_tokens": tokens.cache_write,
        }),
        Usage::TotalOnly(total) => json!({"tokens": total}),
        Usage::ServedWithoutTokens => json!({"tokens": 0, "served": true}),
        Usage::Failed => json!({"tokens": 0}),
    }
}

impl Worker {
    pub async fn settle(&mut self) {
        let choice = self.rng.random::<u32>() as usize;
        let number = {
            let mut oracle = self.oracle();
            let Some(position) = choice.checked_rem(oracle.open_calls.len()) else { return };
            let number = oracle.open_calls.swap_remove(position);
            let Call { key, prices, .. } = &oracle.calls[number];
            let now = oracle.hierarchy.possible_prices(&oracle.hierarchy.lineage(*key), Tick::MAX);
            if !now.iter().any(|price| prices.contains(price)) {
                oracle.record_outcome("report after a change of price");
            }
            number
        };
        self.send_report(number).await;
    }

    /// Reports again a call whose earlier report may be acknowledged, failed or still in flight.
    pub async fn repeat_report(&mut self) {
        let reported: Vec<usize> = {
            let oracle = self.oracle();
            let is_reported = |&number: &usize| {
                let call = &oracle.calls[number];
                call.reservation.is_some() && call.progress > Progress::Open
            };
            (oracle.first_call_tonight..oracle.calls.len()).filter(is_reported).collect()
        };
        if !reported.is_empty() {
            let number = self.pick(&reported);
            self.oracle().record_outcome("report repeated");
            self.send_report(number).await;
        }
    }

    pub async fn report_unreserved(&mut self, key: usize) {
        let Some(lineage) = self.pin(key) else { return self.verify(key).await };
        let usage = random_usage(&mut self.rng);
        let call = self.call_on_current_terms(&lineage, usage);
        let number = self.oracle().add_call(call);
        self.send_report(number).await;
        self.unpin(&lineage);
    }

    /// A call without a reservation. `lineage` must be pinned.
    pub fn call_on_current_terms(&self, lineage: &[usize], usage: Usage) -> Call {
        let (hierarchy, now) = (&self.oracle().hierarchy, self.app.time());
        Call {
            key: lineage[0],
            group: lineage[1],
            prices: hierarchy.possible_prices(lineage, Tick::MAX),
            budgets: hierarchy.possible_budgets(lineage, Tick::MAX).remove(0),
            hold: 0..=0,
            admitted: TimeSpan::new(now, 0, now),
            reservation: None,
            usage,
            progress: Progress::Open,
            has_event: false,
        }
    }

    async fn send_report(&mut self, number: usize) {
        let prefers_prefix = self.rng.random();
        let (name, body) = {
            let oracle = &mut *self.oracle();
            let call = &mut oracle.calls[number];
            if call.progress == Progress::Open {
                call.progress = Progress::Attempted;
            }
            let (key, mut body) = (&oracle.hierarchy.0[call.key], usage_fields(call.usage));
            body["model"] = json!(MODEL);
            body["request_id"] = json!(number.to_string());
            body["reservation"] = json!(call.reservation);
            let (name, field, value) = match call.reservation {
                Some(_) if prefers_prefix => ("report by prefix", "prefix", json!(key.id)),
                Some(_) => ("report by key", "key", json!(key.key)),
                None => ("report without a reservation", "key", json!(key.key)),
            };
            body[field] = value;
            (name, body)
        };
        let request =
            ApiRequest::new("POST", "usage").with_credential(&self.app.gateway).json(body);
        for response in self.deliver(name, request).await {
            assert_plausible_status(&response, false);
            let mut oracle = self.oracle();
            oracle.record_outcome(format!("{name} {}", response.status));
            if response.status == 200 {
                oracle.calls[number].progress = Progress::Acknowledged;
            }
        }
    }
}
