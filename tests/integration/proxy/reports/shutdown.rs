//! What a stopping proxy does with undelivered reports, and the exit code that says so.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::fixture::*;
use super::interceptor::Action;
use super::model_server::{Call, Part, TEXT};

#[tokio::test(flavor = "multi_thread")]
async fn sigterm_in_an_outage_logs_each_report_for_resending_and_exits_1() {
    let fixture = Fixture::start().await;
    let (customer, proxy) = (fixture.customer("acme").await, fixture.proxy(&[SHORT_WAIT]));
    fixture.interceptor.set(Action::unavailable());
    proxy.serve(&customer, 5).await;
    fixture.interceptor.keyward_is_down.store(true, SeqCst);
    assert_eq!(proxy.stop().await, Some(1));

    let lost = proxy.events("report_lost");
    assert_eq!(lost.len(), 5);
    for line in &lost {
        fixture.resend(line).await;
    }
    assert_eq!(fixture.billed(&customer).await, Billed::served(5));
}

#[tokio::test(flavor = "multi_thread")]
async fn sigterm_in_an_outage_leaves_spooled_reports_to_the_next_proxy_and_exits_0() {
    let fixture = Fixture::start().await;
    let (customer, proxy) = (fixture.customer("acme").await, fixture.proxy(&[SPOOL, SHORT_WAIT]));
    fixture.interceptor.set(Action::unavailable());
    proxy.serve(&customer, 5).await;
    fixture.interceptor.keyward_is_down.store(true, SeqCst);
    assert_eq!(proxy.stop().await, Some(0));
    assert!(proxy.events("report_lost").is_empty());

    let proxy = fixture.proxy(&[SPOOL]);
    proxy.wait_for_backlog(5).await;
    fixture.interceptor.keyward_is_down.store(false, SeqCst);
    fixture.interceptor.set(Action::Forward);
    fixture.wait_until_billed(&customer, Billed::served(5)).await;
    assert_eq!(proxy.stop().await, Some(0));
    assert!(proxy.events("spool_damaged").is_empty());

    let attempts = fixture.interceptor.attempts().len();
    assert_eq!(fixture.proxy(&[SPOOL]).stop().await, Some(0));
    assert_eq!(fixture.interceptor.attempts().len(), attempts, "the spool is empty");
}

#[tokio::test(flavor = "multi_thread")]
async fn stopping_proxy_goes_on_for_as_long_as_deliveries_succeed() {
    let fixture = Fixture::start().await;
    // It gives up after 3 seconds without a delivery, and the backlog takes 5 to deliver.
    let (customer, proxy) = (fixture.customer("acme").await, fixture.proxy(&["--minute 6"]));
    fixture.interceptor.set(Action::Hold);
    proxy.serve(&customer, 25).await;
    proxy.terminate().await;
    fixture.interceptor.set(Action::Throttle(Duration::from_millis(200)));
    assert_eq!(proxy.exit_code().await, Some(0));
    assert_eq!(fixture.billed(&customer).await, Billed::served(25));
}

#[tokio::test(flavor = "multi_thread")]
async fn second_signal_spools_the_reports_of_open_calls_and_exits_0() {
    let fixture = Fixture::start().await;
    let (customer, proxy) = (fixture.customer("acme").await, fixture.proxy(&[SPOOL]));
    fixture.interceptor.set(Action::unavailable());
    proxy.serve(&customer, 1).await;
    let _open = proxy.open(&customer, Call::streamed(100).pausing_after(Part::Text), TEXT).await;
    proxy.terminate().await;
    assert_eq!(proxy.stop().await, Some(0));
    assert!(proxy.events("report_lost").is_empty());

    fixture.interceptor.set(Action::Forward);
    let _proxy = fixture.proxy(&[SPOOL]);
    fixture.wait_until_billed(&customer, Billed::served(1).plus(Billed::ESTIMATE)).await;
}

#[cfg(target_os = "linux")]
#[tokio::test(flavor = "multi_thread")]
async fn report_that_a_full_disk_kept_out_of_the_spool_is_logged_and_exits_1() {
    let fixture = Fixture::start().await;
    let (customer, proxy) = (fixture.customer("acme").await, fixture.proxy(&[SPOOL, SHORT_WAIT]));
    fixture.interceptor.set(Action::unavailable());
    proxy.serve(&customer, 2).await;
    let open = proxy.open(&customer, Call::streamed(7).pausing_after(Part::Text), TEXT).await;
    proxy.set_disk_full(true);
    fixture.model_server.resume();
    open.text().await.unwrap();
    assert_eq!(proxy.stop().await, Some(1));
    let lost = proxy.events("report_lost");
    assert!(lost.len() == 1 && lost[0]["report"]["output_tokens"] == 7, "{lost:?}");

    fixture.interceptor.set(Action::Forward);
    let _proxy = fixture.proxy(&[SPOOL]);
    fixture.wait_until_billed(&customer, Billed::served(2)).await;
}
