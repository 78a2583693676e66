//! Calls that end badly, and a proxy that is stopped.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::fixture::*;
use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_call_that_the_upstream_refuses_or_never_answers_gives_its_tokens_back() {
    let rig = Rig::start(1000).await;
    rig.script(503, &[("retry-after", "7")], &["loading, upstream-", "secret"]);
    let response = rig.post(CHAT, streamed()).await;
    assert_eq!(
        (response.status().as_u16(), response.headers()["retry-after"].to_str().unwrap()),
        (503, "7")
    );
    assert_eq!(response.text().await.unwrap(), "loading, ***************");
    assert_eq!(
        rig.post(CHAT, json!({"model": "lab/unreachable", "max_tokens": 9})).await.status(),
        502
    );
    assert_eq!(rig.billed(0).await, json!([503, 0, 0, 0, false]));
    assert_eq!(rig.billed(1).await, json!([502, 0, 0, 0, false]));
    assert_eq!(rig.log()[0]["cause"], "the upstream answered 503");
    eventually("all is back", async || rig.used(MODEL) + rig.used("lab/unreachable") == 0).await;
    assert_eq!(rig.upstream.seen.lock().unwrap().len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_that_just_stops_ends_with_an_error_event() {
    let rig = Rig::start(1000).await;
    let (first, endless) = (piece("a"), format!("data: {}", "y".repeat(33 * 1024 * 1024)));
    for path in [CHAT, "/v1/responses", "/v1/messages"] {
        for rest in [&[][..], &[BREAK], &["data: {\"cho"], &[&endless, "y", WAIT]] {
            rig.stream(&[&[first.as_str()], rest].concat());
            let answer = rig.post(path, streamed()).await.text().await.unwrap();
            let last = answer.strip_prefix(&first).unwrap();
            assert_eq!(last.starts_with("event: error\n"), path != CHAT);
            let event: Value = serde_json::from_str(last.split_once("data: ").unwrap().1).unwrap();
            assert_eq!(event["error"]["code"], "UPSTREAM_FAILED");
        }
    }
    for call in 0..12 {
        assert_eq!(rig.billed(call).await, json!([200, 10, 0, 1, true]));
        assert!(rig.log()[call]["cause"].is_string());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_that_hangs_up_cancels_the_call_and_pays_for_what_it_got() {
    let rig = Rig::start(1000).await;
    let is_cancelled = async || Arc::strong_count(&rig.upstream.open) == 1;
    rig.stream(&[&piece("twelve bytes"), WAIT]);
    rig.post(CHAT, streamed()).await.chunk().await.unwrap();
    eventually("the stream is cancelled", is_cancelled).await;
    assert_eq!(rig.billed(0).await, json!([200, 10, 0, 3, true]));

    rig.script(0, &[], &[]);
    tokio::select! {
        _ = rig.post(CHAT, streamed()) => panic!("it was answered"),
        () = eventually("it is sent", async || !is_cancelled().await) => {}
    }
    eventually("the call is cancelled", is_cancelled).await;
    assert_eq!(rig.billed(1).await, json!([499, 10, 0, 0, true]));
    rig.settles_at(23).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_that_hangs_up_before_its_verdict_is_logged_once_and_pays_nothing() {
    // The call reserves 60 tokens, so the second limit refuses it.
    for (limit, reserved, status) in [(1000, 60, 499), (50, 0, 429)] {
        let rig = Rig::start(limit).await;
        let hold = rig.replies.hold.write().await;
        let (key, body) = (&rig.key, streamed().to_string());
        let request = format!(
            "POST {CHAT} HTTP/1.1\r\nhost: proxy\r\nx-api-key: {key}\r\ncontent-length: {}\r\n\r\n{body}",
            body.len()
        );
        let address = rig.url.replace("http://", "");
        let mut client = tokio::net::TcpStream::connect(address).await.unwrap();
        client.write_all(request.as_bytes()).await.unwrap();
        rig.replies.arrived.notified().await;
        client.shutdown().await.unwrap();
        // The proxy closes its own side once it has noticed.
        assert_eq!(client.read(&mut [0]).await.unwrap(), 0);
        assert_eq!((rig.used(MODEL), rig.log().len()), (reserved, 0));

        drop(hold);
        assert_eq!(rig.billed(0).await, json!([status, 0, 0, 0, false]));
        rig.settles_at(0).await;
        let customers: Value = rig.log().iter().map(|line| line["customer"].clone()).collect();
        assert_eq!(customers, json!(["sample"]));
        assert!(rig.upstream.seen.lock().unwrap().is_empty());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_outage_in_the_middle_of_a_stream_loses_neither_the_answer_nor_its_count() {
    let rig = Rig::start(1000).await;
    rig.stream(&[&piece("a"), WAIT, &ending()]);
    let response = rig.post(CHAT, streamed()).await;
    rig.is_down.store(true, SeqCst);
    rig.upstream.go_on.add_permits(1);
    assert!(response.text().await.unwrap().ends_with("data: [DONE]\n\n"));
    tokio::time::sleep(Duration::from_secs(10)).await;
    assert_eq!(rig.used(MODEL), 60);
    rig.is_down.store(false, SeqCst);
    rig.settles_at(12).await;
}
