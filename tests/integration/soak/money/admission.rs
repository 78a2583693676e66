//! A worker's admission requests (verify and forward auth), checked against the prices and budgets
//! that may be in force.

use rand::RngExt;

use super::amounts::{Estimate, ONE, nanos};
use super::hierarchy::BudgetInForce;
use super::oracle::{Call, Oracle, Progress, Usage};
use super::reports::random_usage;
use super::worker::Worker;
use crate::soak::clock::{MIN_SKEW, TimeSpan};
use crate::soak::oracle::Tick;
use crate::soak::worker::assert_plausible_status;
use crate::support::*;

/// A verify that was answered.
struct Attempt {
    /// The key, and the groups that the verdict puts above it.
    lineage: Vec<usize>,
    start: Tick,
    span: TimeSpan,
    estimate: Estimate,
    verdict: Value,
}

impl Worker {
    pub async fn verify(&mut self, key: usize) {
        let input = self.rng.random_range(1..1000);
        // The large maximum exceeds any budget.
        let max_output = if self.rng.random_ratio(1, 20) { 131_072 } else { 1000 };
        let secret = self.oracle().hierarchy.0[key].key.clone();
        let mut body = json!({"key": secret, "model": MODEL, "tokens": input + max_output});
        let estimate = if self.rng.random_ratio(1, 5) {
            Estimate::Total(input + max_output)
        } else {
            (body["input_tokens"], body["max_output_tokens"]) = (json!(input), json!(max_output));
            Estimate::Split { input, max_output }
        };
        let (start, sent) = (self.oracle().tick(), self.app.time());
        let response = self.app.verify(body).await;
        assert_plausible_status(&response, false);
        if response.status == 503 {
            return self.oracle().record_outcome("verify 503");
        }
        let lineage = {
            let hierarchy = &self.oracle().hierarchy;
            let group = hierarchy.find(&response.body["group_id"]);
            let mut groups = hierarchy.0[key].parent.possible(start);
            assert!(groups.any(|&other| other == Some(group)), "a move was lost: {response:?}");
            [vec![key], hierarchy.lineage(group)].concat()
        };
        let span = TimeSpan::new(sent, MIN_SKEW, self.app.time());
        let attempt = Attempt { lineage, start, span, estimate, verdict: response.body };
        if attempt.verdict["valid"] == true {
            self.open_call(&attempt);
        } else {
            self.handle_rejection(&attempt).await;
        }
    }

    fn open_call(&mut self, attempt: &Attempt) {
        let (usage, fate) = (random_usage(&mut self.rng), self.rng.random_range(0..12));
        let mut oracle = self.oracle();
        let call = attempt.check_admission(&oracle, usage);
        let number = oracle.add_call(call);
        oracle.record_outcome("verify admitted");
        match fate {
            0 => oracle.record_outcome("call abandoned"),
            1 => oracle.slow_calls.push(number),
            _ => oracle.open_calls.push(number),
        }
    }

    /// Often removes the cause, as a customer would, so that calls keep being admitted.
    async fn handle_rejection(&mut self, attempt: &Attempt) {
        let Attempt { lineage, start, verdict, .. } = attempt;
        if verdict["reason"] == "NO_PRICE" {
            let prices = self.oracle().hierarchy.possible_prices(lineage, *start);
            assert!(prices.contains(&None), "a price was lost: {verdict}");
            self.oracle().record_outcome("verify rejected as unpriced");
            return self.change_price(*lineage.last().unwrap()).await;
        }
        if verdict["limit"].is_object() {
            return self.oracle().record_outcome("verify rejected by a limit");
        }
        let budget = attempt.exceeded_budget(&self.oracle());
        let cause = match (verdict["code"].as_str(), verdict["retryable"].as_bool()) {
            (Some("USAGE_EXCEEDED"), Some(false)) => "exhausted",
            (Some("RATE_LIMITED"), Some(true)) => "held",
            _ => panic!("a fault surfaced as {verdict}"),
        };
        self.oracle().record_outcome(format!("verify rejected as {cause}"));
        if self.rng.random_ratio(1, 3) {
            let amount = self.rng.random_range(2 * ONE..12 * ONE);
            self.add_credit(budget.account, budget.unit, amount).await;
        }
    }

    /// Under a `per_request` price, forward auth admits and settles a call in one request.
    pub async fn forward_auth(&mut self, key: usize) {
        let Some(lineage) = self.pin(key) else { return self.verify(key).await };
        let mut call = self.call_on_current_terms(&lineage, Usage::ServedWithoutTokens);
        let per_request = call.prices[0].and_then(|price| price.per_request);
        let has_budgets = !call.budgets.is_empty();
        call.hold = 0..=per_request.unwrap_or(0);
        let (sent, number) = (self.app.time(), self.oracle().add_call(call));
        let secret = self.oracle().hierarchy.0[key].key.clone().unwrap();
        let mut event = self.app.forward_auth(&secret).event();
        event["requestContext"]["requestId"] = json!(number.to_string());
        let response = self.app.handle(&event).await.unwrap();
        self.unpin(&lineage);

        let is_unpriced = has_budgets && per_request.is_none();
        let is_possible = match response.status {
            200 | 429 => !is_unpriced,
            402 => has_budgets && !is_unpriced,
            403 => is_unpriced,
            status => status == 503,
        };
        assert!(is_possible, "a fault surfaced as {response:?}");
        let mut oracle = self.oracle();
        oracle.record_outcome(format!("forward auth {}", response.status));
        let call = &mut oracle.calls[number];
        call.admitted = TimeSpan::new(sent, MIN_SKEW, self.app.time());
        call.progress =
            if response.status == 503 { Progress::Attempted } else { Progress::Acknowledged };
        if per_request.is_none() || ![200, 503].contains(&response.status) {
            call.usage = Usage::Failed;
        }
    }
}

impl Attempt {
    fn check_admission(&self, oracle: &Oracle, usage: Usage) -> Call {
        let Self { lineage, start, estimate, verdict, .. } = self;
        let shown = verdict["budgets"].as_array().map_or(&[][..], Vec::as_slice);
        let budgets = oracle.hierarchy.identify(shown, lineage, *start);
        let mut prices = oracle.hierarchy.possible_prices(lineage, *start);
        prices.retain(|price| price.is_some() || budgets.is_empty());
        assert!(!prices.is_empty(), "a call without a price was admitted: {verdict}");

        let tightest = shown.iter().map(|budget| nanos(&budget["remaining"])).min();
        let cap = tightest.unwrap_or(0).max(0);
        let priced = || prices.iter().flatten();
        let holds = priced().map(|price| price.maximum(*estimate).min(cap));
        let hold = holds.clone().min().unwrap_or(0)..=holds.max().unwrap_or(0);
        let required = priced().map(|price| price.required(*estimate)).min().unwrap_or(0);
        for budget in shown {
            // `held` includes the call's own hold.
            let available = nanos(&budget["remaining"]) - nanos(&budget["held"]) + hold.end();
            assert!(required == 0 || available >= required, "admitted without money: {verdict}");
        }
        Call {
            key: lineage[0],
            group: lineage[1],
            prices,
            budgets,
            hold,
            admitted: self.span,
            reservation: Some(text(&verdict["reservation"])),
            usage,
            progress: Progress::Open,
            has_event: false,
        }
    }

    fn exceeded_budget(&self, oracle: &Oracle) -> BudgetInForce {
        let (hierarchy, verdict) = (&oracle.hierarchy, &self.verdict);
        assert!(verdict["budget"].is_object(), "a fault surfaced as {verdict}");
        let possible = hierarchy.possible_budgets(&self.lineage, self.start).concat();
        let found = possible.iter().find(|budget| hierarchy.describes(&verdict["budget"], budget));
        *found.unwrap_or_else(|| panic!("rejected by a budget that is not in force: {verdict}"))
    }
}
