//! The soak test of prices, budgets, plans and credits. It has its own groups and keys, since a call
//! that a budget rejects would never reach the limits that the main test checks.
//!
//! Clients work in rounds, under faults. After each round the faults stop, and an audit compares every
//! event and budget with an oracle, to the last digit.

mod admission;
mod amounts;
mod balances;
mod calendar;
mod changes;
mod credits;
mod faults;
mod hierarchy;
mod ledger;
mod oracle;
mod reports;
mod worker;

use std::sync::{Arc, Mutex};

use futures_util::future::{join_all, try_join_all};
use rand::SeedableRng;
use rand::rngs::StdRng;

use self::balances::{Balances, MAX_HOLD_LIFETIME, status_path};
use self::calendar::{Round, UNITS, timestamp};
use self::faults::{FaultPlan, StrayHold};
use self::hierarchy::Hierarchy;
use self::oracle::Oracle;
use self::worker::Worker;
use super::clock::SKEWS;
use super::faults::ATTEMPT_TIMEOUT;
use super::{LONG_RUN, WORKERS, env_or, reported_calls};
use crate::support::*;

/// Coverage: the run fails unless each of these outcomes occurred.
const REQUIRED_OUTCOMES: &[&str] = &[
    "verify admitted",
    "verify rejected as exhausted",
    "verify rejected as held",
    "change of price",
    "change of budgets",
    "change of plan",
    "report by key 200",
    "report by prefix 200",
    "report by key sent twice at once",
    "report by prefix sent twice at once",
    "report repeated",
    "report after a change of price",
    "event with one possible price",
    "top-up",
    "credit sent twice at once",
    "credit repeated",
    "audit of spend per DAY",
    "audit of spend per MONTH",
    "audit of spend per TOTAL",
    "audit of spend by a key",
    "audit of spend by a cascading group",
    "audit of spend by an independent group",
    "audit of no holds",
];
/// Required only in a long run, because a short one may miss them by chance.
const RARE_OUTCOMES: &[&str] = &[
    "verify 503",
    "verify rejected as unpriced",
    "verify rejected by a limit",
    "call abandoned",
    "change of group",
    "forward auth 200",
    "forward auth 402",
    "forward auth 503",
    "report without a reservation 200",
    "report by key retried after a 503",
    "report by prefix retried after a 503",
    "correction",
    "credit retried after a 503",
    "credit with a used id 409",
    "audit of exact holds",
    "audit of spend under a plan",
];

async fn run_round(round: Round, workers: Vec<Worker>) -> Vec<Worker> {
    let operations = Arc::new(Mutex::new(0..round.operations));
    let tasks = workers.into_iter().map(|mut worker| {
        let operations = operations.clone();
        // The lock is held while the clock is set, so that it never goes back.
        let advance = move |app: &TestApp| {
            let mut operations = operations.lock().unwrap();
            operations.next().map(|operation| app.set_time(round.time_of(operation)))
        };
        tokio::spawn(async move {
            while advance(&worker.app).is_some() {
                worker.step().await;
                worker.app.take_log();
            }
            worker
        })
    });
    try_join_all(tasks.collect::<Vec<_>>()).await.unwrap()
}

async fn read_balances(auditor: &Worker, time: i64) -> Balances {
    let paths = Vec::from_iter(auditor.oracle().hierarchy.0.iter().map(status_path));
    Balances::read(&auditor.app, &paths, time).await
}

/// Returns the round's events. It moves the clock back and forth, but only for reads.
async fn audit(auditor: &Worker, round: Round, strays: &[StrayHold]) -> Vec<Value> {
    let app = &auditor.app;
    app.set_time(round.after());
    auditor.resolve_credits().await;
    app.set_time(round.after() + 2 * MINUTE);
    let events = app.events(&format!("start_time={}&limit=1000", timestamp(round.before()))).await;
    ledger::post_events(&mut auditor.oracle(), &events);

    let mut times = vec![round.after()];
    if round.crosses_midnight() {
        read_balances(auditor, round.middle - 1).await.check_sums(&mut auditor.oracle());
        times.push(round.after() + MAX_HOLD_LIFETIME);
    }
    for time in times {
        let balances = read_balances(auditor, time).await;
        balances.check_sums(&mut auditor.oracle());
        balances.check_holds(&mut auditor.oracle(), strays);
    }
    events
}

/// Puts every budget back, which shows the sums of those that were removed, and checks the lists.
async fn check_final_state(auditor: &Worker, events: &[Value]) {
    let nodes = auditor.oracle().hierarchy.select(|_| true);
    let every_unit = UNITS.map(|unit| (unit, 0));
    join_all(nodes.iter().map(|&node| auditor.set_budgets(node, every_unit.into()))).await;
    read_balances(auditor, auditor.app.time()).await.check_sums(&mut auditor.oracle());
    join_all(nodes.iter().map(|&node| auditor.check_listed_credits(node))).await;

    let end = calendar::window("DAY", &timestamp(auditor.app.time() + calendar::DAY));
    let totals =
        auditor.app.totals(&format!("start_date=2030-01-01&end_date={end}&limit=1000")).await;
    reported_calls::check_totals(&totals, events);
    ledger::check_total_costs(&totals, events);
}

#[tokio::test(flavor = "multi_thread")]
async fn budgets_equal_the_ledger_under_random_faults() {
    let (operations, seed) = (env_or("SOAK_OPERATIONS", 400), env_or("SOAK_SEED", 1));
    let (app, mut rng) = (TestApp::new().await, StdRng::seed_from_u64(seed));
    let oracle = Arc::new(Mutex::new(Oracle::new(Hierarchy::create(&app, &mut rng).await)));
    app.dynamo.stop_recording();
    let instances = SKEWS.map(|clock_offset| {
        let attempt_timeout = ATTEMPT_TIMEOUT;
        app.new_instance(InstanceOptions { clock_offset, attempt_timeout, ..DEFAULT_OPTIONS })
    });
    let mut new_worker = |app: &TestApp, other: &TestApp| Worker {
        app: app.clone(),
        other: other.clone(),
        oracle: oracle.clone(),
        rng: StdRng::from_rng(&mut rng),
    };
    // Its instance has no skew, and never times out.
    let auditor = new_worker(&app, &app);
    let instance = |number: u64| &instances[number as usize % SKEWS.len()];
    let mut workers = Vec::from_iter(
        (0..WORKERS).map(|number| new_worker(instance(number), instance(number + 1))),
    );

    let (faults, mut events) = (Arc::new(Mutex::new(FaultPlan::new(seed))), Vec::new());
    let mut strays = Vec::new();
    for round in Round::for_run(operations) {
        let (plan, clock) = (faults.clone(), app.clone());
        app.dynamo.inject(move |op| plan.lock().unwrap().choose(op, clock.time()));
        workers = run_round(round, workers).await;
        app.dynamo.clear_faults();
        app.dynamo.wait_for_stalled_ops().await;

        strays.append(&mut faults.lock().unwrap().stray_holds);
        events.extend(audit(&auditor, round, &strays).await);
        let oracle = &mut *auditor.oracle();
        oracle.open_calls.append(&mut oracle.slow_calls);
        if round.crosses_midnight() {
            oracle.end_night();
            strays.clear();
        }
    }
    let outcomes = auditor.oracle().outcomes.clone();
    check_final_state(&auditor, &events).await;

    println!("outcomes: {outcomes:#?}\nevents: {}", events.len());
    faults.lock().unwrap().check_coverage();
    for outcome in
        REQUIRED_OUTCOMES.iter().chain(RARE_OUTCOMES.iter().filter(|_| operations >= LONG_RUN))
    {
        assert!(outcomes.contains_key(*outcome), "this outcome never occurred: {outcome}");
    }
}
