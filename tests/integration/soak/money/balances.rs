//! Checks what each budget shows against the oracle, while no request is in flight.

use std::ops::RangeInclusive;

use super::amounts::{Nanos, nanos};
use super::calendar::timestamp;
use super::faults::StrayHold;
use super::hierarchy::{BudgetInForce, Node};
use super::oracle::{Oracle, Progress};
use crate::soak::clock::TimeSpan;
use crate::soak::oracle::Tick;
use crate::support::*;

const MIN_HOLD_LIFETIME: i64 = 14 * MINUTE;
pub const MAX_HOLD_LIFETIME: i64 = 16 * MINUTE;

/// The budgets in force for each node, as they are shown at one time.
pub struct Balances {
    time: i64,
    by_node: Vec<Vec<Value>>,
}

pub fn status_path(node: &Node) -> (String, &'static str) {
    match node.key {
        Some(_) => (format!("api_keys/status?prefix={}", percent_encode(&node.id)), "budgets"),
        None => (format!("groups/{}/budgets", node.id), "items"),
    }
}

/// Whether `partition_key` is that of the node's account.
fn is_account_of(partition_key: &str, node: &Node) -> bool {
    match node.key {
        Some(_) => partition_key.ends_with(&digest("sha256", &node.id)[..24]),
        None => partition_key.ends_with(&format!("#{}", node.id)),
    }
}

/// At least the holds of open calls, and at most those that are not known to be released or expired.
fn possible_held(
    oracle: &Oracle,
    strays: &[StrayHold],
    account: usize,
    time: i64,
) -> RangeInclusive<Nanos> {
    let may_last = |placed: TimeSpan| time < placed.latest + MAX_HOLD_LIFETIME;
    let (mut least, mut most) = (0, 0);
    for call in &oracle.calls[oracle.first_call_tonight..] {
        let is_settled = call.has_event || call.progress == Progress::Acknowledged;
        if is_settled || !call.budgets.iter().any(|budget| budget.account == account) {
            continue;
        }
        // A failed call leaves no event to show whether its report arrived.
        let is_open = call.progress == Progress::Open || call.usage.billed().is_some();
        if is_open && time < call.admitted.earliest + MIN_HOLD_LIFETIME {
            least += call.hold.start();
        }
        if may_last(call.admitted) {
            most += call.hold.end();
        }
    }
    let recent = strays.iter().filter(|stray| may_last(TimeSpan::new(stray.time, 0, stray.time)));
    let own = recent.filter(|stray| is_account_of(&stray.account, &oracle.hierarchy.0[account]));
    least..=most + own.map(|stray| stray.amount).sum::<Nanos>()
}

impl Balances {
    /// Sets the clock to `time`. `paths` has each node's [`status_path`].
    pub async fn read(app: &TestApp, paths: &[(String, &str)], time: i64) -> Self {
        app.set_time(time);
        let read = async |(path, field): &(String, &str)| {
            app.get(path).await.ok()[field].as_array().unwrap().clone()
        };
        Self { time, by_node: futures_util::future::join_all(paths.iter().map(read)).await }
    }

    fn identify(&self, oracle: &Oracle) -> Vec<(BudgetInForce, &Value)> {
        let hierarchy = &oracle.hierarchy;
        let each = self.by_node.iter().enumerate().flat_map(|(node, shown)| {
            hierarchy.identify(shown, &hierarchy.lineage(node), Tick::MAX).into_iter().zip(shown)
        });
        each.collect()
    }

    pub fn check_sums(&self, oracle: &mut Oracle) {
        let now = timestamp(self.time);
        for (BudgetInForce { account, unit, amount, follower, .. }, shown) in self.identify(oracle)
        {
            let [spent, credits] =
                [&oracle.spent, &oracle.credited].map(|sums| sums.get(account, unit, &now));
            let figure = |name| nanos(&shown[name]);
            assert_eq!(figure("spent"), spent, "spent is not its events' costs at {now}: {shown}");
            assert_eq!(figure("credits"), credits, "not the distinct credits at {now}: {shown}");
            assert_eq!(figure("remaining"), amount + credits - spent, "{shown}");
            if spent > 0 {
                oracle.record_outcome(format!("audit of spend per {unit}"));
                let owner = oracle.hierarchy.0[account].kind();
                oracle.record_outcome(format!("audit of spend by {owner}"));
                if follower.is_some() {
                    oracle.record_outcome("audit of spend under a plan");
                }
            }
        }
    }

    pub fn check_holds(&self, oracle: &mut Oracle, strays: &[StrayHold]) {
        let now = timestamp(self.time);
        for (budget, shown) in self.identify(oracle) {
            let possible = possible_held(oracle, strays, budget.account, self.time);
            let held = nanos(&shown["held"]);
            assert!(held >= *possible.start(), "a hold is missing at {now}: {possible:?}, {shown}");
            assert!(held <= *possible.end(), "a hold remains at {now}: {possible:?}, {shown}");
            oracle.record_outcome(match possible.into_inner() {
                (_, 0) => "audit of no holds",
                (least, most) if least == most => "audit of exact holds",
                _ => "audit of bounded holds",
            });
        }
    }
}
