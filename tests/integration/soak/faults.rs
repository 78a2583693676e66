//! The soak test's random fault plan.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::support::*;

pub const ATTEMPT_TIMEOUT: Duration = Duration::from_millis(400);

/// Injects a fault into one operation in eight, and occasionally an outage that exhausts the
/// retries. Outages rarely hit the transaction that records a call, so some of those are also made
/// to fail on every attempt. Now and then, one kind of operation is throttled for a while.
pub fn random_faults(
    seed: u64,
    fault_counts: Arc<Mutex<BTreeMap<String, usize>>>,
) -> impl FnMut(&DynamoOp) -> Option<Fault> {
    let mut rng = StdRng::seed_from_u64(seed);
    let mut outage = 0;
    let mut throttled = ("", 0);
    let mut failing_transactions: HashMap<String, Fault> = HashMap::new();
    move |op| {
        // The SDK's retries of a transaction share this token.
        let token = op.body["ClientRequestToken"].as_str().unwrap_or_default();
        if !token.is_empty() && op.mentions("events#") && rng.random_ratio(1, 6) {
            let fault = [Fault::Error, Fault::ErrorAfterApplying].choose(&mut rng).unwrap();
            failing_transactions.insert(token.to_owned(), fault.clone());
        }
        let fault = match rng.random_range(0..1000) {
            _ if failing_transactions.contains_key(token) => failing_transactions[token].clone(),
            _ if outage > 0 => {
                outage -= 1;
                [Fault::Error, Fault::ErrorAfterApplying].choose(&mut rng).unwrap().clone()
            }
            _ if throttled.1 > 0 && op.name == throttled.0 => {
                throttled.1 -= 1;
                Fault::Throttle
            }
            996.. => {
                throttled = (*["TransactWriteItems", "UpdateItem"].choose(&mut rng).unwrap(), 16);
                return None;
            }
            0..2 => {
                outage = 30;
                Fault::Error
            }
            2..6 => Fault::Stall(ATTEMPT_TIMEOUT * 2),
            6..36 => Fault::LoseResponse,
            36..46 => Fault::ErrorAfterApplying,
            46..66 => Fault::Throttle,
            66..96 => Fault::Conflict,
            96..126 => Fault::Partial,
            126..326 if op.name == "TransactWriteItems" => {
                Fault::TornTransaction(Until::After(Duration::from_millis(40)))
            }
            _ => return None,
        };
        *fault_counts.lock().unwrap().entry(format!("{fault:?}")).or_default() += 1;
        Some(fault)
    }
}
