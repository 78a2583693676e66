//! The groups and keys of the run, and the prices and budgets that may be in force for each.

use std::collections::BTreeMap;

use rand::rngs::StdRng;

use super::amounts::{Nanos, ONE, Price, decimal, nanos};
use crate::soak::oracle::{Tick, TrackedValue};
use crate::support::*;

/// A tree's groups and then its keys. Each has its parent, and a first budget for about so many calls.
const TREE: [(Option<usize>, &str, Nanos); 7] = [
    (None, "DAY", 30),
    (Some(0), "MONTH", 15),
    (Some(1), "TOTAL", 10),
    (Some(0), "DAY", 8),
    (Some(0), "MONTH", 12),
    (Some(2), "TOTAL", 8),
    // It is prepaid, and has had no credit yet.
    (Some(3), "TOTAL", 0),
];
const GROUPS_PER_TREE: usize = 4;

/// Amounts by unit.
pub type Budgets = BTreeMap<&'static str, Nanos>;

/// A group or a key. Each has an account, which is identified by the node's index.
pub struct Node {
    /// A group's id, or a key's prefix.
    pub id: String,
    /// `None` for a group.
    pub key: Option<String>,
    pub root: usize,
    is_cascading: bool,
    /// Only a key's changes.
    pub parent: TrackedValue<Option<usize>>,
    /// Any other group, of either tree. A key has none.
    pub plan: TrackedValue<Option<usize>>,
    pub price: TrackedValue<Option<Price>>,
    pub budgets: TrackedValue<Budgets>,
    pub is_changing: bool,
    /// The number of requests that need it to stay as it is.
    pub pins: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct BudgetInForce {
    pub source: usize,
    /// If `source` is a plan, the group that follows it.
    pub follower: Option<usize>,
    pub unit: &'static str,
    pub amount: Nanos,
    /// The node that counts its spend.
    pub account: usize,
}

#[derive(Default)]
pub struct Hierarchy(pub Vec<Node>);

pub fn budgets_as_json(budgets: &Budgets) -> Value {
    budgets.iter().map(|(unit, &amount)| json!({"unit": unit, "amount": decimal(amount)})).collect()
}

impl Node {
    pub fn path(&self) -> String {
        match self.key {
            Some(_) => format!("api_keys?prefix={}", percent_encode(&self.id)),
            None => format!("groups/{}", self.id),
        }
    }

    pub fn kind(&self) -> &'static str {
        match self.key {
            Some(_) => "a key",
            None if self.is_cascading => "a cascading group",
            None => "an independent group",
        }
    }

    /// The field that names it as a credit's target.
    pub fn id_field(&self) -> &'static str {
        if self.key.is_some() { "prefix" } else { "group_id" }
    }
}

impl Hierarchy {
    /// A cascading and an independent tree, each three groups deep, with a key at every depth.
    pub async fn create(app: &TestApp, rng: &mut StdRng) -> Self {
        // The limits put counter writes beside the holds, and reject some calls that a budget admits.
        let limits = [limit("REQUEST", "SECOND", 4), limit("TOKEN", "DAY", 1 << 40)];
        let mut hierarchy = Self::default();
        for is_cascading in [true, false] {
            let root = hierarchy.0.len();
            let mode = if is_cascading { "CASCADING" } else { "INDEPENDENT" };
            for (number, (parent, unit, calls)) in TREE.into_iter().enumerate() {
                let parent = parent.map(|offset| root + offset);
                let parent_id = parent.map(|parent| &hierarchy.0[parent].id);
                let (id, key) = match parent_id {
                    None => {
                        let hierarchy = json!({"limit_enforcement": mode});
                        (text(&app.try_create_group(hierarchy, &limits).await.ok()["id"]), None)
                    }
                    Some(parent) if number < GROUPS_PER_TREE => {
                        (app.create_child(parent, &[]).await, None)
                    }
                    Some(parent) => {
                        let key = app.mint(parent).await;
                        (prefix(&key), Some(key))
                    }
                };
                let price = parent.is_none().then(|| Price::random(rng));
                let budgets = Budgets::from([(unit, calls * ONE)]);
                let mut body = json!({"budgets": budgets_as_json(&budgets)});
                if let Some(price) = price {
                    body["prices"] = json!([price.as_json()]);
                }
                let node = Node {
                    id,
                    key,
                    root,
                    is_cascading,
                    parent: TrackedValue::new(parent),
                    plan: TrackedValue::new(None),
                    price: TrackedValue::new(price),
                    budgets: TrackedValue::new(budgets),
                    is_changing: false,
                    pins: 0,
                };
                app.patch(&node.path(), body).await.ok();
                hierarchy.0.push(node);
            }
        }
        hierarchy
    }

    pub fn find(&self, id: &Value) -> usize {
        self.0.iter().position(|node| *id == node.id).unwrap_or_else(|| panic!("unknown: {id}"))
    }

    pub fn select(&self, matches: impl Fn(&Node) -> bool) -> Vec<usize> {
        (0..self.0.len()).filter(|&node| matches(&self.0[node])).collect()
    }

    /// The node and its ancestors. A key that is moving may be given either group.
    pub fn lineage(&self, node: usize) -> Vec<usize> {
        let parent = |&node: &usize| *self.0[node].parent.possible(Tick::MAX).next().unwrap();
        std::iter::successors(Some(node), parent).collect()
    }

    /// The nodes of `lineage`, and their plans.
    pub fn with_plans(&self, lineage: &[usize]) -> Vec<usize> {
        let plans = lineage.iter().flat_map(|&node| self.0[node].plan.possible(Tick::MAX));
        lineage.iter().chain(plans.flatten()).copied().collect()
    }

    /// The prices that a request that began at `start` may have found nearest in `lineage`.
    pub fn possible_prices(&self, lineage: &[usize], start: Tick) -> Vec<Option<Price>> {
        let price_of = |node: &Option<usize>| match node {
            Some(node) => self.0[*node].price.possible(start).copied().collect(),
            None => vec![None],
        };
        let mut prices = vec![None];
        for &node in lineage {
            let from_plan = self.0[node].plan.possible(start).flat_map(price_of).collect();
            for candidates in [price_of(&Some(node)), from_plan] {
                if prices.contains(&None) {
                    prices.retain(Option::is_some);
                    prices.extend(candidates);
                }
            }
        }
        prices
    }

    /// Each set of budgets that such a request may have found in force, sorted.
    pub fn possible_budgets(&self, lineage: &[usize], start: Tick) -> Vec<Vec<BudgetInForce>> {
        let group = *lineage.iter().find(|&&node| self.0[node].key.is_none()).unwrap();
        let mut sets = vec![Vec::new()];
        for &member in lineage {
            let node = &self.0[member];
            let account = if node.key.is_some() || node.is_cascading { member } else { group };
            let add = |nearer: &Vec<BudgetInForce>, source: usize| {
                let follower = (source != member).then_some(member);
                Vec::from_iter(self.0[source].budgets.possible(start).map(|own| {
                    let mut set = nearer.clone();
                    for (&unit, &amount) in own {
                        if !nearer.iter().any(|it| (it.account, it.unit) == (account, unit)) {
                            set.push(BudgetInForce { source, follower, unit, amount, account });
                        }
                    }
                    set.sort();
                    set
                }))
            };
            let add_plan = |set: Vec<BudgetInForce>| {
                let with =
                    |plan: &Option<usize>| plan.map_or(vec![set.clone()], |it| add(&set, it));
                Vec::from_iter(node.plan.possible(start).flat_map(with))
            };
            sets = sets.iter().flat_map(|nearer| add(nearer, member)).flat_map(add_plan).collect();
            sets.sort();
            sets.dedup();
        }
        sets
    }

    /// Whether `shown`, from a response, describes `budget`.
    pub fn describes(&self, shown: &Value, budget: &BudgetInForce) -> bool {
        let source = shown.get("source_key").unwrap_or(&shown["source_group"]);
        (self.find(source), nanos(&shown["amount"])) == (budget.source, budget.amount)
            && shown["unit"] == budget.unit
            && shown.get("follower_group").map(|id| self.find(id)) == budget.follower
    }

    /// Asserts that a response lists one of the possible sets of budgets, and returns that set in
    /// the order of the response.
    pub fn identify(&self, shown: &[Value], lineage: &[usize], start: Tick) -> Vec<BudgetInForce> {
        let possible = self.possible_budgets(lineage, start);
        let in_order = |set: &Vec<BudgetInForce>| {
            let find = |one| set.iter().copied().find(|budget| self.describes(one, budget));
            shown.iter().map(find).collect::<Option<Vec<_>>>()
        };
        let found = possible.iter().filter(|set| set.len() == shown.len()).find_map(in_order);
        found.unwrap_or_else(|| panic!("wrong budgets: {} for one of {possible:?}", json!(shown)))
    }
}
