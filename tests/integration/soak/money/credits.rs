//! A worker's credits, which are duplicated, retried and repeated, and must each count once.

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::amounts::{Nanos, ONE, decimal};
use super::hierarchy::Hierarchy;
use super::oracle::{Credit, Oracle};
use super::worker::Worker;
use crate::soak::oracle::Tick;
use crate::support::*;

fn as_json(hierarchy: &Hierarchy, number: usize, credit: &Credit) -> Value {
    let target = &hierarchy.0[credit.account];
    json!({
        "id": number.to_string(), "amount": decimal(credit.amount), "unit": credit.unit,
        target.id_field(): target.id,
    })
}

impl Worker {
    /// Half of these are corrections, with a negative amount.
    pub async fn credit_any_budget(&mut self, node: usize) {
        let budgets = {
            let hierarchy = &self.oracle().hierarchy;
            hierarchy.possible_budgets(&hierarchy.lineage(node), Tick::MAX).concat()
        };
        if let Some(budget) = budgets.choose(&mut self.rng) {
            let amount = self.rng.random_range(1..8 * ONE) * if self.rng.random() { 1 } else { -1 };
            self.add_credit(budget.account, budget.unit, amount).await;
        }
    }

    pub async fn add_credit(&mut self, account: usize, unit: &'static str, amount: Nanos) {
        let number = {
            let credits = &mut self.oracle().credits;
            credits.push(Credit { account, unit, amount, created_at: None, is_recent: true });
            credits.len() - 1
        };
        self.send_credit(number).await;
    }

    /// Sends an earlier credit again, or reuses its id for another amount.
    pub async fn repeat_credit(&mut self) {
        let count = self.oracle().credits.len();
        if count == 0 {
            return;
        }
        // The newest may still be in flight.
        let number = if self.rng.random() { count - 1 } else { self.rng.random_range(0..count) };
        let mut credit = self.oracle().credits[number].clone();
        if credit.created_at.is_none() || self.rng.random_ratio(2, 3) {
            self.oracle().record_outcome("credit repeated");
            return self.send_credit(number).await;
        }
        credit.amount *= 2;
        let body = as_json(&self.oracle().hierarchy, number, &credit);
        let response = self.app.post("credits", body).await;
        assert!([409, 503].contains(&response.status), "an id was reused: {response:?}");
        self.oracle().record_outcome(format!("credit with a used id {}", response.status));
    }

    async fn send_credit(&mut self, number: usize) {
        let (start, body) = self.oracle().begin_credit(number);
        let request = self.app.request("POST", "credits").json(body);
        for response in self.deliver("credit", request).await {
            self.oracle().check_credit_response(number, start, &response);
        }
    }

    /// Without faults, learns the fate of each recent credit that was never acknowledged.
    pub async fn resolve_credits(&self) {
        let count = self.oracle().credits.len();
        for number in 0..count {
            let Credit { is_recent, created_at, .. } = self.oracle().credits[number].clone();
            if is_recent && created_at.is_none() {
                let (start, body) = self.oracle().begin_credit(number);
                let response = self.app.post("credits", body).await;
                assert_ne!(response.status, 503);
                self.oracle().check_credit_response(number, start, &response);
            }
            self.oracle().credits[number].is_recent = false;
        }
    }

    /// Asserts that the account lists each of its acknowledged credits once, and no others.
    pub async fn check_listed_credits(&self, account: usize) {
        let path = {
            let target = &self.oracle().hierarchy.0[account];
            format!("credits?{}={}&limit=100", target.id_field(), percent_encode(&target.id))
        };
        let (mut listed, mut cursor) = (Vec::new(), Some(String::new()));
        while let Some(after) = cursor {
            let page = self.app.get(&format!("{path}&cursor={after}")).await.ok();
            let items = page["items"].as_array().unwrap().iter();
            listed.extend(items.map(|item| fields(item, ["id", "amount", "unit", "created_at"])));
            cursor = page["pagination"]["cursor"].as_str().map(str::to_owned);
        }
        let oracle = self.oracle();
        let own = oracle.credits.iter().enumerate().filter(|(_, credit)| credit.account == account);
        let expected = own.filter_map(|(number, Credit { unit, amount, created_at, .. })| {
            Some(json!([number.to_string(), decimal(*amount), unit, created_at.as_ref()?]))
        });
        assert_eq!(sorted(listed), sorted(expected), "the list is not the distinct credits");
    }
}

impl Oracle {
    fn begin_credit(&mut self, number: usize) -> (Tick, Value) {
        self.credits[number].is_recent = true;
        (self.tick(), as_json(&self.hierarchy, number, &self.credits[number]))
    }

    fn check_credit_response(&mut self, number: usize, start: Tick, response: &ApiResponse) {
        let Credit { account, unit, amount, .. } = self.credits[number];
        self.record_outcome(format!("credit {}", response.status));
        match response.status {
            200 => {
                let created_at = text(&response.body["created_at"]);
                match self.credits[number].created_at.replace(created_at.clone()) {
                    Some(first) => assert_eq!(created_at, first, "a credit was created twice"),
                    None => {
                        self.credited.add(account, unit, &created_at, amount);
                        self.record_outcome(if amount < 0 { "correction" } else { "top-up" });
                    }
                }
            }
            400 => {
                let sets = self.hierarchy.possible_budgets(&self.hierarchy.lineage(account), start);
                let may_be_removed = sets.iter().any(|set| {
                    set.iter().all(|budget| (budget.account, budget.unit) != (account, unit))
                });
                assert!(may_be_removed, "a fault surfaced as {response:?}");
            }
            status => assert_eq!(status, 503, "a fault surfaced as {response:?}"),
        }
    }
}
