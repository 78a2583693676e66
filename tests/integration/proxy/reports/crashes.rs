//! SIGKILL of a proxy with a spool, at chosen and at random moments.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use futures_util::future::join_all;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::time::sleep;

use super::fixture::*;
use super::interceptor::Action;
use super::model_server::{Call, DONE, FINISH_REASON, Part, TEXT};
use super::process::{Customer, Proxy};
use crate::proxy::fixture::eventually;

const KILLS: usize = 24;
const CLIENTS: usize = 4;

/// The model server never ends these responses, so the proxy has only their content to go by.
#[tokio::test(flavor = "multi_thread")]
async fn call_is_spooled_before_the_client_receives_the_end_of_its_answer() {
    let fixture = Fixture::start().await;
    let group = fixture.customer("acme").await.group;
    let (stream, json) = (Call::streamed(3000), Call::unstreamed(3000));
    for (call, marker, expected) in [
        (stream.pausing_after(Part::Text), TEXT, Billed::default()),
        (stream.pausing_after(Part::FinishReason), FINISH_REASON, Billed::ESTIMATE),
        (stream.pausing_after(Part::Usage), DONE, Billed::exactly(1, 3000)),
        (json.pausing_after(Part::Text), TEXT, Billed::default()),
        (json.pausing_after(Part::Usage), "prompt_tokens", Billed::exactly(1, 3000)),
    ] {
        let (customer, proxy) = (fixture.new_key(&group).await, fixture.proxy(&[SPOOL]));
        fixture.interceptor.set(Action::unavailable());
        let _open = proxy.open(&customer, call, marker).await;
        proxy.kill();
        fixture.interceptor.set(Action::Forward);
        fixture.proxy(&[SPOOL]).wait_for_backlog(0).await;
        assert_eq!(fixture.billed(&customer).await, expected, "killed after {marker}");
    }
}

/// Calls with a key of its own until the proxy dies, and returns what that key may be billed. Only
/// the last call is in doubt, and every count is random, so no two sets of calls have one sum.
async fn call_until_killed(
    proxy: &Proxy,
    customer: &Customer,
    mut rng: StdRng,
    answers: &AtomicU64,
) -> Vec<Billed> {
    let mut complete = Billed::default();
    loop {
        let output = rng.random_range(1000..1_000_000);
        let call =
            if rng.random_bool(0.5) { Call::streamed(output) } else { Call::unstreamed(output) };
        let mut received = String::new();
        if let Ok(mut response) = proxy.request(customer, call).send().await {
            if response.status() == 503 {
                sleep(Duration::from_millis(5)).await;
                continue;
            }
            assert_eq!(response.status(), 200);
            while let Ok(Some(chunk)) = response.chunk().await {
                received += str::from_utf8(&chunk).unwrap();
            }
        }
        let counted = complete.plus(Billed::exactly(1, output));
        if !call.is_complete(&received) {
            let mut allowed = vec![counted, complete.plus(Billed::ESTIMATE)];
            allowed.extend((!received.contains(FINISH_REASON)).then_some(complete));
            return allowed;
        }
        complete = counted;
        answers.fetch_add(1, SeqCst);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_complete_answer_is_billed_once_across_kills_at_random_moments() {
    let seed = std::env::var("KILL_SEED").map_or(7, |seed| seed.parse().unwrap());
    let (fixture, mut rng) = (Fixture::start().await, StdRng::seed_from_u64(seed));
    let (group, interceptor) = (fixture.customer("acme").await.group, &fixture.interceptor);
    let mut expected = Vec::new();
    for kill in 0..KILLS {
        let customers = join_all((0..CLIENTS).map(|_| fixture.new_key(&group))).await;
        // After an outage, the proxy also starts while Keyward is down.
        let proxy = fixture.proxy(&[SPOOL]);
        interceptor.keyward_is_down.store(false, SeqCst);
        interceptor.set(match kill % 3 {
            0 => Action::Forward,
            1 => Action::unavailable(),
            _ => Action::Delay(Duration::from_millis(120)),
        });
        let answers = AtomicU64::new(0);
        let clients = join_all(customers.iter().map(|customer| {
            call_until_killed(&proxy, customer, StdRng::seed_from_u64(rng.random()), &answers)
        }));
        let (least, delay) = (rng.random_range(2..12), rng.random_range(0..30_000));
        let killer = async {
            eventually("calls are answered", async || answers.load(SeqCst) >= least).await;
            interceptor.keyward_is_down.store(kill % 4 == 1, SeqCst);
            sleep(Duration::from_micros(delay)).await;
            proxy.kill();
        };
        let (allowed, ()) = tokio::join!(clients, killer);

        assert_eq!(proxy.exit_code().await, None);
        for event in ["report_lost", "spool_damaged"] {
            assert!(proxy.events(event).is_empty(), "{:?}", proxy.events(event));
        }
        for (customer, allowed) in customers.into_iter().zip(allowed) {
            assert!(!fixture.spool_contains(customer.secret()), "a key is on disk");
            expected.push((kill, customer.prefix, allowed));
        }
    }

    interceptor.keyward_is_down.store(false, SeqCst);
    interceptor.set(Action::Forward);
    fixture.proxy(&[SPOOL]).wait_for_backlog(0).await;
    let ledger = fixture.ledger().await;
    for (kill, prefix, allowed) in expected {
        let billed = ledger.get(&prefix).copied().unwrap_or_default();
        assert!(allowed.contains(&billed), "kill {kill}: {billed:?} is not in {allowed:?}");
    }
    let recovered = interceptor.attempts().iter().filter(|body| body["key"].is_null()).count();
    assert!(recovered >= KILLS, "only {recovered} reports came from the spool");
}
