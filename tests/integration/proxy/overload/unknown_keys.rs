//! Floods of invalid keys, and how many verify requests they cause.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use futures_util::future::join_all;

use crate::proxy::reports::fixture::Fixture;
use crate::proxy::reports::model_server::Call;
use crate::proxy::reports::process::{Customer, Proxy};
use crate::support::*;

async fn status_with(proxy: &Proxy, key: String) -> u16 {
    let client = Customer { key, group: String::new(), prefix: String::new() };
    let response = proxy.request(&client, Call::streamed(1)).send().await.unwrap();
    assert_eq!(response.headers().contains_key("retry-after"), response.status() == 503);
    response.status().as_u16()
}

/// Runs `flood`. Returns its statuses, its verifies, and how many one-second windows it can span.
async fn measure(
    fixture: &Fixture,
    flood: impl Future<Output = Vec<u16>>,
) -> (Vec<u16>, usize, usize) {
    let (before, started) = (fixture.interceptor.verifies.load(SeqCst), Instant::now());
    let statuses = flood.await;
    let verifies = fixture.interceptor.verifies.load(SeqCst) - before;
    (statuses, verifies, started.elapsed().as_secs() as usize + 1)
}

async fn count_logged(proxy: &Proxy, calls: usize, code: &str) -> usize {
    proxy.wait_for_events("call", calls).await.iter().filter(|call| call["code"] == code).count()
}

#[tokio::test(flavor = "multi_thread")]
async fn unknown_keys_share_a_quota_while_a_known_customer_is_served() {
    let fixture = Fixture::start().await;
    let (customer, proxy) =
        (fixture.customer("acme").await, fixture.proxy(&["--max-unknown-keys 4"]));
    proxy.serve(&customer, 1).await;
    let flood = join_all((0..150).map(|number| status_with(&proxy, key(number))));
    let flood = async { tokio::join!(flood, proxy.serve(&customer, 5)).0 };
    let (statuses, verifies, seconds) = measure(&fixture, flood).await;

    let failed = statuses.iter().filter(|status| **status == 401).count();
    assert!(failed == verifies - 5 && failed <= 4 * seconds, "{failed} in {seconds} s");
    assert_eq!(count_logged(&proxy, 156, "TOO_MANY_UNKNOWN_KEYS").await, 150 - failed);
    let sample =
        format!(r#"calls_total{{code="TOO_MANY_UNKNOWN_KEYS",model=""}} {}"#, 150 - failed);
    proxy.wait_for_metric(&sample).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn one_revoked_key_cannot_use_up_the_quota_and_is_rejected_from_its_next_call() {
    let fixture = Fixture::start().await;
    let (revoked, proxy) =
        (fixture.customer("old").await, fixture.proxy(&["--max-unknown-keys 5"]));
    let newcomer = fixture.customer("new").await;
    proxy.serve(&revoked, 1).await;
    fixture.dev.shell.run(&format!("key revoke {}", revoked.prefix)).exits(0);
    assert_eq!(status_with(&proxy, revoked.key.clone()).await, 401);

    let flood = join_all((0..100).map(|_| status_with(&proxy, revoked.key.clone())));
    let flood = async { tokio::join!(flood, proxy.serve(&newcomer, 1)).0 };
    let (statuses, verifies, seconds) = measure(&fixture, flood).await;
    assert_eq!(statuses, [401; 100]);
    assert!(verifies - 1 <= 3 * (seconds + 1), "{verifies} in {seconds} s");
    assert_eq!(count_logged(&proxy, 103, "REPEATED_INVALID_KEY").await, 100 - (verifies - 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_burst_of_first_calls_with_valid_keys_is_served_whatever_the_quota() {
    let fixture = Fixture::start().await;
    let (first, proxy) = (fixture.customer("acme").await, fixture.proxy(&["--max-unknown-keys 2"]));
    let customers = join_all((0..6).map(|_| fixture.new_key(&first.group))).await;
    join_all(customers.iter().cycle().take(24).map(|customer| proxy.serve(customer, 1))).await;
    assert_eq!(count_logged(&proxy, 24, "OK").await, 24);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_of_an_impossible_length_is_rejected_without_a_verify() {
    let fixture = Fixture::start().await;
    let proxy = fixture.proxy(&[]);
    for (lengths, expected_verifies) in [([15, 513], 0), ([16, 512], 2)] {
        let calls = join_all(lengths.map(|length| status_with(&proxy, "k".repeat(length))));
        let (statuses, verifies, _) = measure(&fixture, calls).await;
        assert_eq!((statuses, verifies), (vec![401; 2], expected_verifies));
    }
    assert_eq!(count_logged(&proxy, 4, "MALFORMED_KEY").await, 2);
}
