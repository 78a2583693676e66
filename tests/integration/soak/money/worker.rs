//! A simulated client, which picks random operations. They are in `admission`, `reports`, `changes`
//! and `credits`.

use std::sync::{Arc, Mutex, MutexGuard};

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use super::oracle::Oracle;
use crate::support::*;

pub struct Worker {
    pub app: TestApp,
    /// A second instance, for duplicates and retries.
    pub other: TestApp,
    pub oracle: Arc<Mutex<Oracle>>,
    pub rng: StdRng,
}

impl Worker {
    pub fn oracle(&self) -> MutexGuard<'_, Oracle> {
        self.oracle.lock().unwrap()
    }

    pub fn pick(&mut self, among: &[usize]) -> usize {
        *among.choose(&mut self.rng).unwrap()
    }

    pub async fn step(&mut self) {
        let keys = self.oracle().hierarchy.select(|node| node.key.is_some());
        let groups = self.oracle().hierarchy.select(|node| node.key.is_none());
        let (key, group) = (self.pick(&keys), self.pick(&groups));
        let node = self.pick(&[key, group]);
        match self.rng.random_range(0..100) {
            0..3 => self.change_plan(group).await,
            3..9 => self.change_price(group).await,
            9..14 => self.change_budgets(node).await,
            14..16 => self.move_key(key).await,
            16..20 => self.credit_any_budget(node).await,
            20..24 => self.repeat_credit().await,
            24..29 => self.report_unreserved(key).await,
            29..35 => self.forward_auth(key).await,
            35..39 => self.repeat_report().await,
            39..64 if !self.oracle().open_calls.is_empty() => self.settle().await,
            _ => self.verify(key).await,
        }
    }

    /// Sends a request as real clients do: sometimes twice at once, and usually again after a 503.
    /// `name` labels the outcomes.
    pub async fn deliver(&mut self, name: &str, request: ApiRequest) -> Vec<ApiResponse> {
        let mut responses = if self.rng.random_ratio(1, 3) {
            self.oracle().record_outcome(format!("{name} sent twice at once"));
            let both =
                tokio::join!(self.app.send(request.clone()), self.other.send(request.clone()));
            vec![both.0, both.1]
        } else {
            vec![self.app.send(request.clone()).await]
        };
        while responses.last().unwrap().status == 503 && self.rng.random_ratio(3, 4) {
            self.oracle().record_outcome(format!("{name} retried after a 503"));
            responses.push(self.other.send(request.clone()).await);
        }
        responses
    }

    /// Keeps the key's price, budgets, plans and group from changing, and returns its lineage. A request
    /// needs that if its response does not say which budgets it charged. `None` during a change.
    pub fn pin(&self, key: usize) -> Option<Vec<usize>> {
        let hierarchy = &mut self.oracle().hierarchy;
        let lineage = hierarchy.lineage(key);
        let nodes = hierarchy.with_plans(&lineage);
        if nodes.iter().any(|&node| hierarchy.0[node].is_changing) {
            return None;
        }
        nodes.iter().for_each(|&node| hierarchy.0[node].pins += 1);
        Some(lineage)
    }

    pub fn unpin(&self, lineage: &[usize]) {
        let hierarchy = &mut self.oracle().hierarchy;
        hierarchy.with_plans(lineage).iter().for_each(|&node| hierarchy.0[node].pins -= 1);
    }
}
