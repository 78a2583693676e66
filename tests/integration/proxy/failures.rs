//! Upstream failures, client disconnects and Keyward outages.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::fixture::*;
use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn upstream_error_or_connection_failure_releases_the_reservation() {
    let proxy = ProxyFixture::start(1000).await;
    proxy.script(503, &[("retry-after", "7")], &["loading, upstream-", "secret"]);
    let response = proxy.post(CHAT, stream_request()).await;
    assert_eq!(
        (response.status().as_u16(), response.headers()["retry-after"].to_str().unwrap()),
        (503, "7")
    );
    assert_eq!(response.text().await.unwrap(), "loading, ***************");
    assert_eq!(
        proxy.post(CHAT, json!({"model": "lab/unreachable", "max_tokens": 9})).await.status(),
        502
    );
    assert_eq!(proxy.logged_charge(0).await, json!([503, 0, 0, 0, false]));
    assert_eq!(proxy.logged_charge(1).await, json!([502, 0, 0, 0, false]));
    assert_eq!(proxy.log()[0]["cause"], "the upstream returned 503");
    eventually("the reservations are released", async || {
        proxy.used(MODEL) + proxy.used("lab/unreachable") == 0
    })
    .await;
    assert_eq!(proxy.upstream.received.lock().unwrap().len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn truncated_stream_ends_with_an_error_event() {
    let proxy = ProxyFixture::start(1000).await;
    let (first, endless) = (text_event("a"), format!("data: {}", "y".repeat(33 * 1024 * 1024)));
    for path in [CHAT, "/v1/responses", "/v1/messages"] {
        for rest in [&[][..], &[BREAK], &["data: {\"cho"], &[&endless, "y", WAIT]] {
            proxy.stream(&[&[first.as_str()], rest].concat());
            let answer = proxy.post(path, stream_request()).await.text().await.unwrap();
            let last = answer.strip_prefix(&first).unwrap();
            assert_eq!(last.starts_with("event: error\n"), path != CHAT);
            let event: Value = serde_json::from_str(last.split_once("data: ").unwrap().1).unwrap();
            assert_eq!(event["error"]["code"], "UPSTREAM_FAILED");
        }
    }
    for call in 0..12 {
        assert_eq!(proxy.logged_charge(call).await, json!([200, 10, 0, 1, true]));
        assert!(proxy.log()[call]["cause"].is_string());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn client_disconnect_cancels_the_call_and_charges_for_output_so_far() {
    let proxy = ProxyFixture::start(1000).await;
    let is_cancelled = async || Arc::strong_count(&proxy.upstream.open) == 1;
    proxy.stream(&[&text_event("twelve bytes"), WAIT]);
    proxy.post(CHAT, stream_request()).await.chunk().await.unwrap();
    eventually("the stream is cancelled", is_cancelled).await;
    assert_eq!(proxy.logged_charge(0).await, json!([200, 10, 0, 3, true]));

    proxy.script(0, &[], &[]);
    tokio::select! {
        _ = proxy.post(CHAT, stream_request()) => panic!("the upstream responded"),
        () = eventually("it is sent", async || !is_cancelled().await) => {}
    }
    eventually("the call is cancelled", is_cancelled).await;
    assert_eq!(proxy.logged_charge(1).await, json!([499, 10, 0, 0, true]));
    proxy.wait_for_usage(23).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn client_disconnect_before_the_verdict_is_logged_once_and_not_charged() {
    // The call reserves 60 tokens, so the second limit rejects it.
    for (limit, reserved, status) in [(1000, 60, 499), (50, 0, 429)] {
        let proxy = ProxyFixture::start(limit).await;
        let hold = proxy.keyward_faults.hold.write().await;
        let (key, body) = (&proxy.key, stream_request().to_string());
        let request = format!(
            "POST {CHAT} HTTP/1.1\r\nhost: proxy\r\nx-api-key: {key}\r\ncontent-length: {}\r\n\r\n{body}",
            body.len()
        );
        let address = proxy.url.replace("http://", "");
        let mut client = tokio::net::TcpStream::connect(address).await.unwrap();
        client.write_all(request.as_bytes()).await.unwrap();
        proxy.keyward_faults.arrived.notified().await;
        client.shutdown().await.unwrap();
        // The proxy closes its own side once it has noticed.
        assert_eq!(client.read(&mut [0]).await.unwrap(), 0);
        assert_eq!((proxy.used(MODEL), proxy.log().len()), (reserved, 0));

        drop(hold);
        assert_eq!(proxy.logged_charge(0).await, json!([status, 0, 0, 0, false]));
        proxy.wait_for_usage(0).await;
        let customers: Value = proxy.log().iter().map(|line| line["customer"].clone()).collect();
        assert_eq!(customers, json!(["sample"]));
        assert!(proxy.upstream.received.lock().unwrap().is_empty());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn keyward_outage_mid_stream_loses_neither_the_response_nor_its_report() {
    let proxy = ProxyFixture::start(1000).await;
    proxy.stream(&[&text_event("a"), WAIT, &final_events()]);
    let response = proxy.post(CHAT, stream_request()).await;
    proxy.keyward_is_down.store(true, SeqCst);
    proxy.upstream.resume.add_permits(1);
    assert!(response.text().await.unwrap().ends_with("data: [DONE]\n\n"));
    // The outage lasts for several rounds of backoff.
    let failed_reports = || proxy.keyward_faults.failed_reports.load(SeqCst);
    eventually("the report is retried", async || failed_reports() >= 5).await;
    assert_eq!(proxy.used(MODEL), 60);
    proxy.keyward_is_down.store(false, SeqCst);
    proxy.wait_for_usage(12).await;
}
