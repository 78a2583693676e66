//! Each customer's share of the backlog and of the reports in flight.

use std::sync::atomic::Ordering::SeqCst;

use futures_util::future::join_all;

use super::fixture::*;
use super::interceptor::Action;
use super::model_server::Call;
use super::process::{Customer, Proxy};
use crate::proxy::fixture::eventually;

const SMALL_BACKLOG: &str = "--max-backlog 20";
/// Half of the 192 reports that may be in flight.
const IN_FLIGHT_PER_ROOT: usize = 96;

async fn is_served(proxy: &Proxy, customer: &Customer) -> bool {
    let result = proxy.try_call(customer, Call::streamed(100)).await;
    result.map_err(|code| assert_eq!(code, "BACKLOG_FULL")).is_ok()
}

/// Holds every report except this customer's.
fn deliver_only(fixture: &Fixture, customer: &Customer) {
    let key = customer.key.clone();
    fixture
        .interceptor
        .set_rule(move |report| if report["key"] == key { Action::Forward } else { Action::Hold });
}

#[tokio::test(flavor = "multi_thread")]
async fn customer_with_half_of_the_backlog_is_refused_alone_and_no_call_is_free() {
    for flags in [&[SMALL_BACKLOG][..], &[SMALL_BACKLOG, SPOOL]] {
        let fixture = Fixture::start().await;
        let (busy, other) = (fixture.customer("busy").await, fixture.customer("other").await);
        let proxy = fixture.proxy(flags);
        fixture.interceptor.set(Action::unavailable());
        proxy.serve(&busy, 10).await;
        proxy.wait_for_backlog(10).await;
        assert!(!is_served(&proxy, &busy).await);

        let verifies = fixture.interceptor.verifies.load(SeqCst);
        for _ in 0..20 {
            assert!(!is_served(&proxy, &busy).await);
        }
        assert_eq!(fixture.interceptor.verifies.load(SeqCst), verifies);
        assert!(!is_served(&proxy, &fixture.new_key(&busy.group).await).await);
        assert!(is_served(&proxy, &other).await);

        fixture.interceptor.set(Action::Forward);
        proxy.wait_for_backlog(0).await;
        assert_eq!(fixture.billed(&busy).await, Billed::served(10));
        assert_eq!(fixture.used(&busy), 10 * 115, "refused calls are not charged");
        assert!(is_served(&proxy, &busy).await);
        assert_eq!(proxy.stop().await, Some(0));
        assert!(proxy.events("report_lost").is_empty());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn groups_under_one_root_share_half_of_the_backlog() {
    let fixture = Fixture::start().await;
    let (root, other) = (fixture.customer("root").await, fixture.customer("other").await);
    let (children, proxy) = (fixture.children(&root, 4).await, fixture.proxy(&[SMALL_BACKLOG]));
    deliver_only(&fixture, &other);
    // With 9 reports, the 10th call sees 9 in all, 9 under the root and 2 of its own.
    for (call, child) in (1..=9).zip(children.iter().cycle()) {
        proxy.serve(child, 1).await;
        proxy.wait_for_backlog(call).await;
    }
    for child in children.iter().cycle().take(20) {
        assert!(!is_served(&proxy, child).await);
    }
    proxy.serve(&other, 3).await;
    fixture.wait_until_billed(&other, Billed::served(3)).await;

    fixture.interceptor.set(Action::Forward);
    proxy.wait_for_backlog(0).await;
    assert_eq!(fixture.used(&root), 9 * 115);
}

#[tokio::test(flavor = "multi_thread")]
async fn reports_from_an_earlier_run_count_towards_their_groups_share() {
    let fixture = Fixture::start().await;
    let (root, other) = (fixture.customer("root").await, fixture.customer("other").await);
    let children = fixture.children(&root, 3).await;
    fixture.interceptor.set(Action::unavailable());
    let proxy = fixture.proxy(&[SPOOL]);
    proxy.serve(&children[0], 5).await;
    proxy.serve(&children[1], 5).await;
    proxy.kill();

    let proxy = fixture.proxy(&[SPOOL, SMALL_BACKLOG]);
    assert!(!is_served(&proxy, &children[2]).await);
    assert!(is_served(&proxy, &other).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn lone_customer_may_have_half_of_all_reports_in_flight() {
    let fixture = Fixture::start().await;
    let (busy, other) = (fixture.customer("busy").await, fixture.customer("other").await);
    let proxy = fixture.proxy(&[]);
    deliver_only(&fixture, &other);
    join_all((0..4).map(|_| proxy.serve(&busy, 25))).await;
    eventually("its share is in flight", async || fixture.interceptor.held() >= IN_FLIGHT_PER_ROOT)
        .await;
    proxy.serve(&other, 1).await;
    fixture.wait_until_billed(&other, Billed::served(1)).await;
    assert_eq!(fixture.interceptor.held(), IN_FLIGHT_PER_ROOT);

    fixture.interceptor.set(Action::Forward);
    fixture.wait_until_billed(&busy, Billed::served(100)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn stalled_reports_under_one_root_do_not_delay_those_of_another() {
    let fixture = Fixture::start().await;
    let (root, other) = (fixture.customer("root").await, fixture.customer("other").await);
    let (children, proxy) = (fixture.children(&root, 8).await, fixture.proxy(&[]));
    deliver_only(&fixture, &other);
    join_all(children.iter().map(|child| proxy.serve(child, 25))).await;
    proxy.wait_for_backlog(200).await;
    proxy.serve(&other, 1).await;
    fixture.wait_until_billed(&other, Billed::served(1)).await;
    let stalled = fixture.interceptor.attempts().len() - 1;
    assert!(stalled <= IN_FLIGHT_PER_ROOT, "{stalled} were sent");
    assert_eq!(fixture.interceptor.held(), stalled, "none had to time out first");
}
