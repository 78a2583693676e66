//! Heartbeats, and the timeouts for stalled clients, idle connections and verify requests.

use std::sync::Arc;
use std::time::Duration;

use tokio::io::AsyncReadExt;
use tokio::time::{sleep, timeout};

use super::fixture::*;
use super::raw_client::*;
use crate::support::*;

const HEARTBEAT: &str = ": keep-alive\n\n";

#[tokio::test(flavor = "multi_thread")]
async fn idle_stream_gets_heartbeats_between_events() {
    let proxy = ProxyFixture::with_flags(1000, &["--heartbeat", "0.05"]).await;
    let (first, second) = (text_event("a"), text_event("b"));
    let (start, end) = second.split_at(20);
    proxy.stream(&[&first, start, WAIT, end, &final_events()]);
    let (mut response, mut text) = (proxy.post(CHAT, stream_request()).await, String::new());
    while !(text.contains(&first) && text.ends_with(&HEARTBEAT.repeat(3))) {
        let chunk = timeout(TEST_TIMEOUT, response.chunk()).await.expect("a heartbeat comes");
        text += str::from_utf8(&chunk.unwrap().unwrap()).unwrap();
    }
    proxy.upstream.resume.add_permits(1);
    text += &response.text().await.unwrap();
    assert!(text.contains(&second) && text.replace(HEARTBEAT, "").starts_with(&(first + &second)));
    assert_eq!(proxy.logged_charge(0).await, json!([200, 7, 3, 5, false]));

    proxy.script(200, &[("content-type", "application/json")], &["{", WAIT, "}"]);
    let response = proxy.post(CHAT, json!({"model": MODEL})).await;
    sleep(Duration::from_millis(300)).await;
    proxy.upstream.resume.add_permits(1);
    assert_eq!(response.text().await.unwrap(), "{}");
}

#[tokio::test(flavor = "multi_thread")]
async fn write_timeout_disconnects_a_stalled_client_but_not_a_slow_one() {
    let proxy = ProxyFixture::with_flags(1000, &["--minute", "2"]).await;
    script_flood(&proxy);
    let mut client = send_without_reading(&proxy).await;
    for _ in 0..50 {
        client.read_exact(&mut [0; 32 * 1024]).await.unwrap();
        sleep(Duration::from_millis(100)).await;
    }
    assert!(proxy.log().is_empty());
    let logged_charge =
        timeout(TEST_TIMEOUT, proxy.logged_charge(0)).await.expect("the client is dropped");
    assert_eq!(logged_charge, json!([200, 10, 0, 3, true]));
    eventually("the call is cancelled", async || Arc::strong_count(&proxy.upstream.open) == 1)
        .await;
    proxy.wait_for_usage(13).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn idle_connection_stays_open_over_a_minute_and_then_closes() {
    let proxy = ProxyFixture::with_flags(1000, &["--minute", "3"]).await;
    let mut client = connect(&proxy).await;
    probe(&mut client).await;
    sleep(Duration::from_secs(4)).await;
    assert!(probe(&mut client).await.starts_with("HTTP/1.1 200"));
    assert_eq!(timeout(TEST_TIMEOUT, client.read(&mut [0])).await.expect("it closes").unwrap(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn verify_timeout_returns_503_and_releases_the_late_reservation() {
    let proxy = ProxyFixture::start(1000).await;
    let hold = proxy.keyward_faults.hold.write().await;
    assert_eq!(proxy.post(CHAT, stream_request()).await.status(), 503);
    assert_eq!(proxy.used(MODEL), 60);
    drop(hold);
    timeout(TEST_TIMEOUT, proxy.wait_for_usage(0)).await.expect("the tokens are released");
    assert_eq!(proxy.logged_charge(0).await, json!([503, 0, 0, 0, false]));
    assert_eq!((proxy.log().len(), proxy.upstream.received.lock().unwrap().len()), (1, 0));
}
