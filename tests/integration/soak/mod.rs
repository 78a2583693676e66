//! The soak test: concurrent clients call several instances while every kind of DynamoDB fault is
//! injected at random, and an oracle checks each response. `money` does the same for prices,
//! budgets and credits.
//!
//! `SOAK_OPERATIONS` and `SOAK_SEED` configure the run. The seed fixes the random choices, but not
//! how the threads interleave.

mod adjustments;
mod admission;
mod clock;
mod event_consumer;
mod faults;
mod limit_invariants;
mod limit_sets;
mod money;
mod oracle;
mod reported_calls;
mod reports;
mod worker;

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use rand::SeedableRng;
use rand::rngs::StdRng;

use self::adjustments::UncertainReports;
use self::clock::{Phase, ReportMargin, SKEWS};
use self::event_consumer::EventConsumer;
use self::faults::{ATTEMPT_TIMEOUT, random_faults};
use self::oracle::{KnownPlan, Oracle};
use self::worker::Worker;
use crate::support::*;

const WORKERS: u64 = 12;
/// Each reading of the root's usage is checked against every call, so their number is fixed however
/// long the run is.
const ROOT_READINGS: u64 = 60;

/// Coverage: the run fails unless each of these outcomes occurred.
const REQUIRED_OUTCOMES: &[&str] = &[
    "register OK",
    "register PREFIX_TAKEN",
    "adopt OK",
    "adopt PREFIX_TAKEN",
    "pause OK",
    "resume OK",
    "move OK",
    "change limits OK",
    "forward OK",
    "forward REVOKED",
    "settle OK",
    "report OK",
    "report with a duplicate",
    "report after a 503 200",
    "usage OK",
    "revoke OK",
    "verify DISABLED",
    "verify VALID",
    "verify REVOKED",
    "verify RATE_LIMITED",
    "verify USAGE_EXCEEDED",
    "limit on REQUEST RATE_LIMITED",
    "limit on TOKEN RATE_LIMITED",
    "limit per SECOND",
    "limit per MINUTE",
    "limit per DAY",
    "limit per MONTH",
    "refund to a window",
    "key's limit on REQUEST",
    "key's limit on TOKEN",
    "key's limit after a move",
    "last_used_at set",
];
/// Required only in a long run, because a short one may miss them by chance.
const RARE_OUTCOMES: &[&str] = &[
    "limit from a plan",
    "refund to a bucket alone",
    "report repeated",
    "settle under another call's request id",
];
const LONG_RUN: u64 = 5000;

fn env_or(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

async fn create_initial_groups(app: &TestApp, operations: u64) -> Oracle {
    let (mut oracle, limits) = (Oracle::default(), limit_sets::root(operations));
    let root = app.create_cascading_group(&limit_sets::as_json(&limits)).await;
    oracle.add_group(&app.get(&format!("groups/{root}")).await.ok(), None, &limits);
    for limits in limit_sets::CUSTOMER_LIMITS.repeat(3) {
        oracle.add_group(
            &app.try_create_child(&root, &limit_sets::as_json(limits)).await.ok(),
            Some(0),
            limits,
        );
    }
    for limits in limit_sets::CUSTOMER_LIMITS {
        for overrides in 0..2 {
            let mut declared = limits.to_vec();
            declared[..overrides].iter_mut().for_each(|limit| limit.threshold *= 100);
            let id = app.create_group(&limit_sets::as_json(&declared)).await;
            oracle.plans.push(KnownPlan { id, limits, overrides });
        }
    }
    oracle
}

async fn run_phase(phase: Phase, workers: Vec<Worker>, operations: u64) -> Vec<Worker> {
    let phase = Arc::new(Mutex::new(phase));
    let tasks = workers.into_iter().map(|mut worker| {
        let phase = phase.clone();
        let advance =
            move |worker: &Worker| phase.lock().unwrap().advance(&worker.app, &worker.oracle());
        tokio::spawn(async move {
            while let Some(remaining) = advance(&worker) {
                worker.step().await;
                if remaining.is_multiple_of(operations.div_ceil(ROOT_READINGS)) {
                    worker.read_usage(0).await;
                }
                worker.app.take_log();
            }
            worker
        })
    });
    futures_util::future::try_join_all(tasks.collect::<Vec<_>>()).await.unwrap()
}

/// After the faults have stopped, checks this worker's share of the keys, and of the groups that
/// have any usage.
async fn check_final_state(worker: &Worker, worker_index: usize) {
    let (keys, groups) = {
        let oracle = worker.oracle();
        (oracle.keys.len(), oracle.groups.len())
    };
    for number in (worker_index..keys).step_by(WORKERS as usize) {
        let body = json!({"key": worker.oracle().keys[number].text});
        let verdict = worker.app.verify(body).await.ok();
        let path = format!("api_keys?prefix={}", worker.oracle().keys[number].prefix);
        let fetched = worker.app.get(&path).await.ok();
        let mut oracle = worker.oracle();
        let now = oracle.tick();
        oracle.check_verdict(number, now, &verdict);
        // A fault may have lost the `last_used_at` write, so only a timestamp without a use is
        // wrong.
        if !fetched["last_used_at"].is_null() {
            assert!(
                oracle.keys[number].has_requested_model,
                "the key was never used with a model: {fetched}"
            );
            oracle.record_outcome("last_used_at set");
        }
    }
    for number in (worker_index..groups).step_by(WORKERS as usize) {
        if worker.oracle().spends_of(number).next().is_some() {
            assert_ne!(worker.read_usage(number).await.status, 503);
        }
    }
    worker.app.take_log();
}

#[tokio::test(flavor = "multi_thread")]
async fn acknowledged_writes_survive_random_faults() {
    let (operations, seed) = (env_or("SOAK_OPERATIONS", 1200), env_or("SOAK_SEED", 1));
    let app = TestApp::new().await;
    let oracle = Arc::new(Mutex::new(create_initial_groups(&app, operations).await));

    let faults = Arc::default();
    app.dynamo.stop_recording();
    app.dynamo.intercept_last_used_writes();
    let uncertain = Arc::new(Mutex::new(UncertainReports::default()));
    let (mut plan, observer) = (random_faults(seed, Arc::clone(&faults)), uncertain.clone());
    app.dynamo.inject(move |op| {
        let fault = plan(op);
        observer.lock().unwrap().observe(op, fault.as_ref());
        fault
    });
    let instances = SKEWS.map(|clock_offset| {
        app.new_instance(InstanceOptions {
            clock_offset,
            attempt_timeout: ATTEMPT_TIMEOUT,
            ..DEFAULT_OPTIONS
        })
    });
    let workers = (0..WORKERS).map(|number| Worker {
        app: instances[number as usize % SKEWS.len()].clone(),
        other: instances[(number as usize + 1) % SKEWS.len()].clone(),
        skew: SKEWS[number as usize % SKEWS.len()],
        oracle: oracle.clone(),
        rng: StdRng::seed_from_u64(seed * WORKERS + number),
        prefixes: operations as usize / 4,
        last_admitted: None,
    });
    let mut workers: Vec<Worker> = workers.collect();
    let lead = ReportMargin::new(operations).consumer_lead;
    let ahead = |skew| InstanceOptions {
        clock_offset: skew + lead,
        attempt_timeout: ATTEMPT_TIMEOUT,
        ..DEFAULT_OPTIONS
    };
    let consumer_instances = SKEWS.map(|skew| app.new_instance(ahead(skew))).into();
    let consumer = EventConsumer::new(consumer_instances, StdRng::seed_from_u64(!seed));
    let is_finished = Arc::new(AtomicBool::new(false));
    let consumer = tokio::spawn(consumer.follow(is_finished.clone()));
    for phase in Phase::for_run(operations) {
        // The previous phase's reservations are a day old.
        oracle.lock().unwrap().reservations.clear();
        oracle.lock().unwrap().latest_unreserved = None;
        workers = run_phase(phase, workers, operations).await;
    }
    is_finished.store(true, Ordering::SeqCst);
    let mut consumer = consumer.await.unwrap();
    let followed = consumer.events.len();
    app.dynamo.clear_faults();
    app.dynamo.wait_for_stalled_ops().await;

    let final_checks = workers.into_iter().enumerate().map(|(worker_index, worker)| {
        // This instance never times out.
        let worker = Worker { app: app.clone(), skew: 0, ..worker };
        tokio::spawn(async move { check_final_state(&worker, worker_index).await })
    });
    futures_util::future::try_join_all(final_checks.collect::<Vec<_>>()).await.unwrap();
    let groups = app.pages("groups", 1000).await.concat();
    let customers: HashSet<String> =
        groups.iter().map(|group| text(&group["metadata"]["external_entity_id"])).collect();
    assert_eq!(customers.len(), groups.len(), "an external id has two groups");

    app.set_time(app.time() + 2 * MINUTE);
    consumer.catch_up().await;
    let events = app.events(&format!("{SINCE_JANUARY}&limit=1000")).await;
    let totals = app.totals("start_date=2030-01-01&end_date=2030-03-01&limit=1000").await;

    let (mut oracle, faults) = (oracle.lock().unwrap(), faults.lock().unwrap());
    let (updates, uncertain) = (app.dynamo.take_token_updates(), uncertain.lock().unwrap());
    for kind in adjustments::check_refunds(&updates) {
        oracle.record_outcome(kind);
    }
    println!("faults: {faults:#?}\noutcomes: {:#?}", oracle.outcomes);
    let acknowledged = oracle.calls.values().filter(|call| call.is_acknowledged).count();
    println!("calls: {} reported, {acknowledged} acknowledged", oracle.calls.len());
    let inexact =
        oracle.calls.iter().filter(|(total, call)| uncertain.contains(**total, call.charge));
    println!("calls that a fault may have left inexact: {}", inexact.count());
    println!("events: {}, of which {followed} were read during the faults", events.len());
    reported_calls::check_events(&oracle, &events);
    reported_calls::check_totals(&totals, &events);
    consumer.check(&events);
    adjustments::check_charges(&oracle, &updates, &uncertain);
    limit_invariants::check_counts(&oracle, &uncertain);
    limit_invariants::check_thresholds(&oracle);

    assert!(followed > events.len() / 3, "the consumer fell behind during the run");
    assert_eq!(faults.len(), 8, "some kind of fault was never injected");
    for outcome in
        REQUIRED_OUTCOMES.iter().chain(RARE_OUTCOMES.iter().filter(|_| operations >= LONG_RUN))
    {
        assert!(oracle.outcomes.contains_key(*outcome), "this outcome never occurred: {outcome}");
    }
}
