//! The fault plan. It alternates random faults on all operations with outages of only the
//! operations that money depends on, so that each fails while everything around it works.

use std::collections::{BTreeMap, HashSet};
use std::sync::{Arc, Mutex};

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::amounts::Nanos;
use crate::soak::faults::random_faults;
use crate::support::*;

const QUERY: &str = "account query";
const HOLD: &str = "hold write";
const TRANSACTION: &str = "transaction";
const OUTAGES: [&[&str]; 7] = [
    &[QUERY],
    &[HOLD],
    &[TRANSACTION],
    &[QUERY, HOLD, TRANSACTION],
    &[QUERY, HOLD],
    &[HOLD, TRANSACTION],
    &[QUERY, TRANSACTION],
];
/// Both are in DynamoDB operations.
const CYCLE_LENGTH: usize = 100;
const OUTAGE_LENGTH: usize = 40;

type RandomFaults = Box<dyn FnMut(&DynamoOp) -> Option<Fault> + Send>;

/// A hold that a fault may have left in place until it expires.
pub struct StrayHold {
    /// The account's partition key.
    pub account: String,
    pub amount: Nanos,
    pub time: i64,
}

pub struct FaultPlan {
    rng: StdRng,
    random: RandomFaults,
    random_counts: Arc<Mutex<BTreeMap<String, usize>>>,
    outage_counts: BTreeMap<String, usize>,
    operations: usize,
    hold_write_ids: HashSet<String>,
    pub stray_holds: Vec<StrayHold>,
}

fn target(op: &DynamoOp) -> Option<&'static str> {
    match op.name.as_str() {
        "Query" if op.mentions("account#") => Some(QUERY),
        "UpdateItem" if op.body["Key"]["sk"]["S"] == "holds" => Some(HOLD),
        "TransactWriteItems" => Some(TRANSACTION),
        _ => None,
    }
}

impl FaultPlan {
    pub fn new(seed: u64) -> Self {
        let random_counts = Arc::default();
        Self {
            rng: StdRng::seed_from_u64(!seed),
            random: Box::new(random_faults(seed, Arc::clone(&random_counts))),
            random_counts,
            outage_counts: BTreeMap::new(),
            operations: 0,
            hold_write_ids: HashSet::new(),
            stray_holds: Vec::new(),
        }
    }

    pub fn choose(&mut self, op: &DynamoOp, now: i64) -> Option<Fault> {
        self.operations += 1;
        let target = target(op);
        let fault = if self.operations % CYCLE_LENGTH < CYCLE_LENGTH - OUTAGE_LENGTH {
            (self.random)(op)
        } else {
            target.and_then(|target| self.outage_fault(target))
        };
        if target == Some(HOLD) {
            self.observe_hold_write(op, fault.as_ref(), now);
        }
        fault
    }

    fn outage_fault(&mut self, target: &str) -> Option<Fault> {
        let outage = OUTAGES[self.operations / CYCLE_LENGTH % OUTAGES.len()];
        // Some get through, or a failing query would shield the writes that follow it.
        if !outage.contains(&target) || self.rng.random_ratio(1, 4) {
            return None;
        }
        let company = if outage.len() == 1 { "alone" } else { "with others" };
        *self.outage_counts.entry(format!("{target} {company}")).or_default() += 1;
        let faults =
            [Fault::Error, Fault::ErrorAfterApplying, Fault::LoseResponse, Fault::Throttle];
        faults.choose(&mut self.rng).cloned()
    }

    /// Holds are at-least-once and cancellations at-most-once. So an account may hold too much after
    /// a hold whose response was lost, or a cancellation that failed.
    fn observe_hold_write(&mut self, op: &DynamoOp, fault: Option<&Fault>, time: i64) {
        let values = || op.body["ExpressionAttributeValues"].as_object().unwrap().values();
        let (_, additions) =
            op.body["UpdateExpression"].as_str().unwrap().split_once("ADD ").unwrap();
        let placeholder = additions.split([' ', ',']).nth(1).unwrap();
        let amount: Nanos =
            text(&op.body["ExpressionAttributeValues"][placeholder]["N"]).parse().unwrap();
        // A repeated write id also reveals an attempt that timed out only because the machine is busy.
        let write_id = values().find_map(|value| value["S"].as_str());
        let is_retry = write_id.is_some_and(|id| !self.hold_write_ids.insert(id.to_owned()));
        let may_stray = match fault {
            Some(Fault::Stall(_)) => true,
            Some(Fault::LoseResponse | Fault::ErrorAfterApplying) => amount > 0,
            Some(Fault::Error | Fault::Throttle) => amount < 0,
            _ => false,
        };
        if may_stray || is_retry {
            let account = text(&op.body["Key"]["pk"]["S"]);
            self.stray_holds.push(StrayHold { account, amount: amount.abs(), time });
        }
    }

    pub fn check_coverage(&self) {
        let random = self.random_counts.lock().unwrap();
        println!("random faults: {random:#?}\nfaults in outages: {:#?}", self.outage_counts);
        assert_eq!(self.outage_counts.len(), 6, "an operation never failed alone, or with others");
    }
}
