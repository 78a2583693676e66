//! When the proxy retries a request to the upstream or a verify request to Keyward.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use super::fixture::*;
use crate::support::*;

#[derive(Clone, Copy)]
enum MockAction {
    Respond,
    Close,
    CloseLate,
    CloseMidHeaders,
}
use MockAction::*;

/// Starts an upstream that handles each request with the next action. Returns its URL and the index
/// of the connection that each request arrived on.
async fn upstream(actions: &[MockAction]) -> (String, Arc<Mutex<Vec<usize>>>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let calls = Arc::new(Mutex::new(Vec::new()));
    let (actions, recorded) = (actions.to_vec(), calls.clone());
    tokio::spawn(async move {
        for connection in 0.. {
            let (mut socket, _) = listener.accept().await.unwrap();
            let (actions, recorded) = (actions.clone(), recorded.clone());
            tokio::spawn(async move {
                while let Ok(byte) = socket.read_u8().await {
                    // A request's only `}` is at the end of its body.
                    if byte != b'}' {
                        continue;
                    }
                    recorded.lock().unwrap().push(connection);
                    let action = actions.get(recorded.lock().unwrap().len() - 1).copied();
                    let body = r#"{"usage":{"prompt_tokens":7,"completion_tokens":5}}"#;
                    let reply =
                        format!("HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n{body}", body.len());
                    match action.unwrap_or(Respond) {
                        Respond => socket.write_all(reply.as_bytes()).await.unwrap(),
                        Close => return,
                        CloseLate => return tokio::time::sleep(Duration::from_millis(1200)).await,
                        CloseMidHeaders => return socket.write_all(b"HTTP/1.1 2").await.unwrap(),
                    }
                }
            });
        }
    });
    (url, calls)
}

async fn check(actions: &[MockAction], statuses: &[u16], connections: &[usize]) -> ProxyFixture {
    let (url, calls) = upstream(actions).await;
    let proxy = ProxyFixture::with_flags(1000, &["--upstream", &url]).await;
    for (call, status) in statuses.iter().enumerate() {
        let response = proxy.post(CHAT, json!({"model": "lab/unserved"})).await;
        assert_eq!(response.status(), *status);
        response.text().await.unwrap();
        proxy.logged_charge(call).await;
    }
    assert_eq!(*calls.lock().unwrap(), connections);
    proxy
}

/// Waits until the usage statement shows these totals.
async fn wait_for_recorded_usage(proxy: &ProxyFixture, requests: u64, tokens: u64) {
    eventually("the calls are recorded", async || {
        let line = &proxy.dev.shell.run("usage --json").ok()["items"][0];
        line["requests"] == requests && line["total_tokens"] == tokens
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn call_on_a_stale_connection_is_retried_on_a_new_one_and_recorded_once() {
    let proxy = check(&[Respond, Close, Respond], &[200, 200], &[0, 0, 1]).await;
    wait_for_recorded_usage(&proxy, 2, 24).await;
    assert_eq!(proxy.log().len(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn call_is_retried_at_most_once() {
    check(&[Respond, Close, Close], &[200, 502], &[0, 0, 1]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn call_that_the_upstream_may_have_processed_is_not_retried() {
    check(&[Close], &[502], &[0]).await;
    check(&[Respond, CloseLate], &[200, 502], &[0, 0]).await;
    check(&[Respond, CloseMidHeaders], &[200, 502], &[0, 0]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn verify_is_retried_only_on_a_reused_connection_and_recorded_once() {
    let proxy = ProxyFixture::start(1000).await;
    let list = async || {
        let request = http_client().get(format!("{}/v1/models", proxy.url)).bearer_auth(&proxy.key);
        request.send().await.unwrap().status()
    };
    assert_eq!(list().await, 200);
    proxy.keyward_faults.responses_to_drop.store(1, SeqCst);
    assert_eq!(list().await, 200);
    // The retry's connection was not pooled, so this request uses a new one.
    proxy.keyward_faults.responses_to_drop.store(1, SeqCst);
    assert_eq!(list().await, 503);

    assert_eq!(list().await, 200);
    proxy.keyward_faults.responses_to_drop.store(1, SeqCst);
    proxy.stream(&[&text_event("a"), &final_events()]);
    assert!(proxy.post(CHAT, stream_request()).await.text().await.unwrap().ends_with("[DONE]\n\n"));
    wait_for_recorded_usage(&proxy, 1, 12).await;
}
