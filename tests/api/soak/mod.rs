//! Concurrent work from several instances while every kind of fault strikes at random.
//!
//! `SOAK_OPERATIONS` and `SOAK_SEED` choose the run. The seed fixes the choices, though not how
//! the threads interleave.

mod ledger;
mod storm;
mod worker;

use std::collections::HashSet;
use std::sync::{Arc, Mutex};

use rand::SeedableRng;
use rand::rngs::StdRng;

use self::ledger::Ledger;
use self::storm::{ATTEMPT, storm};
use self::worker::Worker;
use crate::support::*;

const WORKERS: u64 = 8;

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

#[tokio::test(flavor = "multi_thread")]
async fn what_was_acknowledged_holds_under_faults() {
    let (operations, seed) = (setting("SOAK_OPERATIONS", 1200), setting("SOAK_SEED", 1));
    let (pool, child_limit) = (operations / 8, operations / 40);
    let world = World::new().await;
    let root =
        world.cascading(&[limit("REQUEST", "DAY", pool), limit("TOKEN", "DAY", u64::MAX)]).await;
    let mut ledger = Ledger::default();
    ledger.add_group(root.clone(), None);
    for _ in 0..6 {
        let child = world.child(&root, &[limit("REQUEST", "DAY", child_limit)]).await;
        ledger.add_group(child, Some(0));
    }

    let (ledger, faults) = (Arc::new(Mutex::new(ledger)), Arc::default());
    world.tap.inject(storm(seed, Arc::clone(&faults)));
    let instances = [0, -300, 300, -1500]
        .map(|clock_offset| world.instance(Options { clock_offset, attempt: ATTEMPT, ..USUAL }));
    let workers = (0..WORKERS).map(|number| {
        let mut worker = Worker {
            world: instances[number as usize % 4].clone(),
            ledger: ledger.clone(),
            rng: StdRng::seed_from_u64(seed * WORKERS + number),
            prefixes: operations as usize / 4,
            child_limit,
        };
        tokio::spawn(async move {
            for step in 0..operations.div_ceil(WORKERS) {
                worker.world.set_time(NOON + step as i64 * 100);
                worker.step().await;
                worker.world.tap.take();
                worker.world.log();
            }
        })
    });
    futures_util::future::try_join_all(workers.collect::<Vec<_>>()).await.unwrap();
    world.tap.heal();
    world.tap.stalled_calls_landed().await;

    let mut ledger = std::mem::take(&mut *ledger.lock().unwrap());
    println!("faults: {:#?}\noutcomes: {:#?}", faults.lock().unwrap(), ledger.outcomes);
    for number in 0..ledger.keys.len() {
        let verdict = world.verify(json!({"key": ledger.keys[number].text})).await.ok();
        let now = ledger.tick();
        ledger.check_verdict(number, now, &verdict);
    }
    for (number, group) in ledger.groups.iter().enumerate() {
        assert!(
            group.admitted <= if number == 0 { pool } else { child_limit },
            "a limit was passed"
        );
        if ledger.deletions_begun(number) == 0 {
            assert!(world.used(&group.id).await >= group.admitted, "too little was counted");
        }
    }
    let groups = world.pages("groups", 1000).await.concat();
    let customers: HashSet<String> =
        groups.iter().map(|group| text(&group["metadata"]["external_entity_id"])).collect();
    assert_eq!(customers.len(), groups.len(), "an external id has two groups");
    let usage = world.get(&format!("groups/{root}/usage")).await.ok();
    let reserved: u64 = ledger.reservations.iter().map(|reserved| reserved.surely_counted).sum();
    assert!(
        usage["usage"][MODEL][1]["current_usage"].as_u64().unwrap() >= ledger.reported + reserved
    );
    // Requests go back one at a time, and so cannot be told apart.
    let mut refunds = world.tap.refunds();
    refunds.retain(|what, _| !what.starts_with("1 at"));
    assert!(
        !refunds.is_empty() && refunds.values().all(|&times| times == 1),
        "tokens went back twice"
    );

    assert_eq!(faults.lock().unwrap().len(), 8, "some kind of fault never struck");
    for outcome in [
        "register OK",
        "register PREFIX_TAKEN",
        "adopt OK",
        "adopt PREFIX_TAKEN",
        "pause OK",
        "resume OK",
        "move OK",
        "retier OK",
        "forward OK",
        "forward REVOKED",
        "settle OK",
        "verify DISABLED",
        "revoke OK",
        "verify VALID",
        "verify REVOKED",
        "verify USAGE_EXCEEDED",
    ] {
        assert!(ledger.outcomes.contains_key(outcome), "the run never saw {outcome}");
    }
}
