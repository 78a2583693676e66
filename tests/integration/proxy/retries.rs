//! When a call, or its question to Keyward, is sent once more.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use super::fixture::*;
use crate::support::*;

#[derive(Clone, Copy)]
enum Act {
    Answer,
    Close,
    CloseLate,
    CloseInHead,
}
use Act::*;

/// An upstream that meets each call with the next act, and notes which connection brought it.
async fn upstream(acts: &[Act]) -> (String, Arc<Mutex<Vec<usize>>>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let calls = Arc::new(Mutex::new(Vec::new()));
    let (acts, noted) = (acts.to_vec(), calls.clone());
    tokio::spawn(async move {
        for connection in 0.. {
            let (mut socket, _) = listener.accept().await.unwrap();
            let (acts, noted) = (acts.clone(), noted.clone());
            tokio::spawn(async move {
                while let Ok(byte) = socket.read_u8().await {
                    // A call has one, at the end of its body.
                    if byte != b'}' {
                        continue;
                    }
                    noted.lock().unwrap().push(connection);
                    let act = acts.get(noted.lock().unwrap().len() - 1).copied();
                    let body = r#"{"usage":{"prompt_tokens":7,"completion_tokens":5}}"#;
                    let reply =
                        format!("HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n{body}", body.len());
                    match act.unwrap_or(Answer) {
                        Answer => socket.write_all(reply.as_bytes()).await.unwrap(),
                        Close => return,
                        CloseLate => return tokio::time::sleep(Duration::from_millis(1200)).await,
                        CloseInHead => return socket.write_all(b"HTTP/1.1 2").await.unwrap(),
                    }
                }
            });
        }
    });
    (url, calls)
}

async fn check(acts: &[Act], statuses: &[u16], connections: &[usize]) -> Rig {
    let (url, calls) = upstream(acts).await;
    let rig = Rig::with_flags(1000, &["--upstream", &url]).await;
    for (call, status) in statuses.iter().enumerate() {
        let response = rig.post(CHAT, json!({"model": "lab/unserved"})).await;
        assert_eq!(response.status(), *status);
        response.text().await.unwrap();
        rig.billed(call).await;
    }
    assert_eq!(*calls.lock().unwrap(), connections);
    rig
}

/// The requests and tokens in the record of usage.
async fn records(rig: &Rig, requests: u64, tokens: u64) {
    eventually("the calls are recorded", async || {
        let line = &rig.dev.shell.run("usage --json").ok()["items"][0];
        line["requests"] == requests && line["total_tokens"] == tokens
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_call_whose_reused_connection_dies_is_sent_on_a_new_one_and_recorded_once() {
    let rig = check(&[Answer, Close, Answer], &[200, 200], &[0, 0, 1]).await;
    records(&rig, 2, 24).await;
    assert_eq!(rig.log().len(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_call_is_not_sent_a_third_time() {
    check(&[Answer, Close, Close], &[200, 502], &[0, 0, 1]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_call_that_the_upstream_may_have_worked_on_is_not_sent_again() {
    check(&[Close], &[502], &[0]).await;
    check(&[Answer, CloseLate], &[200, 502], &[0, 0]).await;
    check(&[Answer, CloseInHead], &[200, 502], &[0, 0]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_verify_is_sent_again_only_if_its_connection_was_reused_and_is_recorded_once() {
    let rig = Rig::start(1000).await;
    let list = async || {
        let request = http().get(format!("{}/v1/models", rig.url)).bearer_auth(&rig.key);
        request.send().await.unwrap().status()
    };
    assert_eq!(list().await, 200);
    rig.replies.to_cut.store(1, SeqCst);
    assert_eq!(list().await, 200);
    // The second try's connection was not kept, so this one is new.
    rig.replies.to_cut.store(1, SeqCst);
    assert_eq!(list().await, 503);

    assert_eq!(list().await, 200);
    rig.replies.to_cut.store(1, SeqCst);
    rig.stream(&[&piece("a"), &ending()]);
    assert!(rig.post(CHAT, streamed()).await.text().await.unwrap().ends_with("[DONE]\n\n"));
    records(&rig, 1, 12).await;
}
