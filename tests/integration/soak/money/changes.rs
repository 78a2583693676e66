//! A worker's changes to prices, budgets, plans and keys' groups, made while calls are open.

use rand::RngExt;

use super::amounts::{ONE, Price};
use super::calendar::{UNITS, timestamp};
use super::hierarchy::{Budgets, Node, budgets_as_json};
use super::worker::Worker;
use crate::soak::oracle::TrackedValue;
use crate::soak::worker::assert_plausible_status;
use crate::support::*;

impl Worker {
    pub async fn change_price(&mut self, group: usize) {
        let is_root = self.oracle().hierarchy.0[group].root == group;
        let is_removed = self.rng.random_ratio(1, if is_root { 8 } else { 2 });
        let price = (!is_removed).then(|| Price::random(&mut self.rng));
        let body = json!({"prices": Vec::from_iter(price.map(Price::as_json))});
        self.change(group, "price", body, price, |node| &mut node.price).await;
    }

    /// Replaces the node's budgets, which changes some, removes some and puts others back.
    pub async fn change_budgets(&mut self, node: usize) {
        let (now, mut budgets) = (timestamp(self.app.time()), Budgets::new());
        for unit in UNITS {
            // Relative to what is used, so that budgets stay tight however long the run is.
            let used = {
                let oracle = self.oracle();
                oracle.spent.get(node, unit, &now) - oracle.credited.get(node, unit, &now)
            };
            if self.rng.random_ratio(2, 5) {
                budgets.insert(unit, (used + self.rng.random_range(-4 * ONE..40 * ONE)).max(0));
            }
        }
        self.set_budgets(node, budgets).await;
    }

    pub async fn set_budgets(&self, node: usize, budgets: Budgets) {
        let body = json!({"budgets": budgets_as_json(&budgets)});
        self.change(node, "budgets", body, budgets, |node| &mut node.budgets).await;
    }

    /// Plans are ordinary groups, so their prices and budgets keep changing too.
    pub async fn change_plan(&mut self, group: usize) {
        let groups = self.oracle().hierarchy.select(|node| node.key.is_none());
        let plan =
            Some(self.pick(&groups)).filter(|&it| it != group && self.rng.random_ratio(2, 3));
        let body =
            json!({"plan_group_id": plan.map(|it| self.oracle().hierarchy.0[it].id.clone())});
        self.change(group, "plan", body, plan, |node| &mut node.plan).await;
    }

    pub async fn move_key(&mut self, key: usize) {
        let root = self.oracle().hierarchy.0[key].root;
        let groups = self.oracle().hierarchy.select(|node| node.root == root && node.key.is_none());
        let group = self.pick(&groups);
        let body = json!({"group_id": self.oracle().hierarchy.0[group].id});
        self.change(key, "group", body, Some(group), |node| &mut node.parent).await;
    }

    /// Retries until it is acknowledged, so that the value is certain afterwards. Does nothing if the
    /// node is pinned or already changing.
    async fn change<T>(
        &self,
        node: usize,
        name: &str,
        body: Value,
        value: T,
        field: fn(&mut Node) -> &mut TrackedValue<T>,
    ) {
        let (start, path) = {
            let mut oracle = self.oracle();
            let (start, node) = (oracle.tick(), &mut oracle.hierarchy.0[node]);
            if node.pins > 0 || std::mem::replace(&mut node.is_changing, true) {
                return;
            }
            field(node).begin(value, start);
            (start, node.path())
        };
        loop {
            let response = self.app.patch(&path, body.clone()).await;
            assert_plausible_status(&response, false);
            if response.status == 200 {
                break;
            }
        }
        let mut oracle = self.oracle();
        let (now, node) = (oracle.tick(), &mut oracle.hierarchy.0[node]);
        field(node).finish(start, now, true);
        node.is_changing = false;
        oracle.record_outcome(format!("change of {name}"));
    }
}
