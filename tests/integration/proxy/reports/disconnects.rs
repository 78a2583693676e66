//! A client that disconnects between an answer's `finish_reason` and its count.

use std::time::Duration;

use super::fixture::*;
use super::model_server::{Call, FINISH_REASON, Part};

fn call() -> Call {
    Call::streamed(3000).pausing_after(Part::FinishReason)
}

#[tokio::test(flavor = "multi_thread")]
async fn client_that_closes_at_finish_reason_is_billed_the_servers_count() {
    let fixture = Fixture::start().await;
    for (name, flags) in [("memory", &[][..]), ("disk", &[SPOOL])] {
        let (customer, proxy) = (fixture.customer(name).await, fixture.proxy(flags));
        drop(proxy.open(&customer, call(), FINISH_REASON).await);
        // Lets the proxy notice the disconnect first.
        tokio::time::sleep(Duration::from_millis(300)).await;
        fixture.model_server.resume();
        fixture.wait_until_billed(&customer, Billed::exactly(1, 3000)).await;
        let logged = proxy.wait_for_events("call", 1).await;
        assert!(logged.len() == 1 && logged[0]["output_tokens"] == 3000, "{logged:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn stopping_proxy_waits_for_the_count_of_a_disconnected_client() {
    let fixture = Fixture::start().await;
    let (customer, proxy) = (fixture.customer("acme").await, fixture.proxy(&[]));
    drop(proxy.open(&customer, call(), FINISH_REASON).await);
    proxy.terminate().await;
    tokio::time::sleep(Duration::from_millis(300)).await;
    fixture.model_server.resume();
    assert_eq!(proxy.exit_code().await, Some(0));
    assert_eq!(fixture.billed(&customer).await, Billed::exactly(1, 3000));
}

#[tokio::test(flavor = "multi_thread")]
async fn count_that_never_follows_is_estimated() {
    let fixture = Fixture::start().await;
    let (customer, proxy) = (fixture.customer("acme").await, fixture.proxy(&[]));
    drop(proxy.open(&customer, call(), FINISH_REASON).await);
    fixture.wait_until_billed(&customer, Billed::ESTIMATE).await;
    proxy.wait_for_metric("open_calls 0").await;
}
