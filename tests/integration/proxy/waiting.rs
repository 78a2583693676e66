//! How long the proxy waits: for a quiet upstream, a slow client, a late verdict, and before it exits.

use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

#[cfg(unix)]
use super::endings::terminate;
use super::rig::*;
use crate::support::*;

const HEARTBEAT: &str = ": keep-alive\n\n";
/// Shorter than any of the proxy's real limits on a client.
const PATIENCE: Duration = Duration::from_secs(20);

async fn connect(rig: &Rig) -> TcpStream {
    TcpStream::connect(rig.url.replace("http://", "")).await.unwrap()
}

/// Sends a streamed call, and reads nothing.
async fn call(rig: &Rig) -> TcpStream {
    let (key, body, mut client) = (&rig.key, streamed().to_string(), connect(rig).await);
    let request = format!(
        "POST {CHAT} HTTP/1.1\r\nhost: proxy\r\nx-api-key: {key}\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    );
    client.write_all(request.as_bytes()).await.unwrap();
    client
}

async fn probe(client: &mut TcpStream) -> String {
    client.write_all(b"GET /healthz HTTP/1.1\r\nhost: proxy\r\n\r\n").await.unwrap();
    let mut reply = Vec::new();
    while !reply.ends_with(b"}") {
        reply.push(client.read_u8().await.expect("the connection is open"));
    }
    String::from_utf8(reply).unwrap()
}

/// Scripts 3 tokens of answer, and then more comments than the sockets between can hold.
fn flood(rig: &Rig) {
    let comments = format!(": {}\n\n", "y".repeat(4000)).repeat(4000);
    rig.stream(&[&piece("twelve bytes"), &comments, WAIT]);
}

#[cfg(unix)]
async fn exits(rig: &mut Rig) {
    let exit = async {
        while rig.process.0.try_wait().unwrap().is_none() {
            sleep(Duration::from_millis(20)).await;
        }
    };
    timeout(PATIENCE, exit).await.expect("the proxy exits");
    assert!(rig.process.0.wait().unwrap().success());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_quiet_stream_gets_heartbeats_between_its_events() {
    let rig = Rig::with_flags(1000, &["--heartbeat", "0.05"]).await;
    let (first, second) = (piece("a"), piece("b"));
    let (start, end) = second.split_at(20);
    rig.stream(&[&first, start, WAIT, end, &ending()]);
    let (mut response, mut text) = (rig.post(CHAT, streamed()).await, String::new());
    while !(text.contains(&first) && text.ends_with(&HEARTBEAT.repeat(3))) {
        let chunk = timeout(PATIENCE, response.chunk()).await.expect("a heartbeat comes");
        text += str::from_utf8(&chunk.unwrap().unwrap()).unwrap();
    }
    rig.upstream.go_on.add_permits(1);
    text += &response.text().await.unwrap();
    assert!(text.contains(&second) && text.replace(HEARTBEAT, "").starts_with(&(first + &second)));
    assert_eq!(rig.billed(0).await, json!([200, 7, 3, 5, false]));

    rig.script(200, &[("content-type", "application/json")], &["{", WAIT, "}"]);
    let response = rig.post(CHAT, json!({"model": MODEL})).await;
    sleep(Duration::from_millis(300)).await;
    rig.upstream.go_on.add_permits(1);
    assert_eq!(response.text().await.unwrap(), "{}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_is_dropped_once_it_stops_reading_and_not_while_it_reads_slowly() {
    let rig = Rig::with_flags(1000, &["--minute", "2"]).await;
    flood(&rig);
    let mut client = call(&rig).await;
    for _ in 0..50 {
        client.read_exact(&mut [0; 32 * 1024]).await.unwrap();
        sleep(Duration::from_millis(100)).await;
    }
    assert!(rig.log().is_empty());
    let billed = timeout(PATIENCE, rig.billed(0)).await.expect("the client is dropped");
    assert_eq!(billed, json!([200, 10, 0, 3, true]));
    eventually("the call is cancelled", async || Arc::strong_count(&rig.upstream.open) == 1).await;
    rig.settles_at(13).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_idle_connection_outlasts_a_minute_but_not_for_ever() {
    let rig = Rig::with_flags(1000, &["--minute", "3"]).await;
    let mut client = connect(&rig).await;
    probe(&mut client).await;
    sleep(Duration::from_secs(4)).await;
    assert!(probe(&mut client).await.starts_with("HTTP/1.1 200"));
    assert_eq!(timeout(PATIENCE, client.read(&mut [0])).await.expect("it closes").unwrap(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_late_verdict_is_a_503_and_its_reservation_is_settled_at_nothing() {
    let rig = Rig::start(1000).await;
    let hold = rig.replies.hold.write().await;
    assert_eq!(rig.post(CHAT, streamed()).await.status(), 503);
    assert_eq!(rig.used(MODEL), 60);
    drop(hold);
    timeout(PATIENCE, rig.settles_at(0)).await.expect("the tokens are given back");
    assert_eq!(rig.billed(0).await, json!([503, 0, 0, 0, false]));
    assert_eq!((rig.log().len(), rig.upstream.seen.lock().unwrap().len()), (1, 0));
}

#[cfg(unix)]
#[tokio::test(flavor = "multi_thread")]
async fn sigterm_waits_for_the_verdict_of_a_client_that_has_hung_up() {
    let mut rig = Rig::start(1000).await;
    let replies = rig.replies.clone();
    let hold = replies.hold.write().await;
    let client = call(&rig).await;
    rig.settles_at(60).await;
    drop(client);
    terminate(&rig).await;
    sleep(Duration::from_millis(500)).await;
    drop(hold);
    exits(&mut rig).await;
    assert_eq!(rig.used(MODEL), 0);
}

#[cfg(unix)]
#[tokio::test(flavor = "multi_thread")]
async fn a_request_that_crosses_sigterm_is_answered_and_idle_connections_are_closed() {
    let mut rig = Rig::start(1000).await;
    let (mut busy, mut idle) = (connect(&rig).await, connect(&rig).await);
    probe(&mut idle).await;
    assert!(!probe(&mut busy).await.contains("connection: close"));
    terminate(&rig).await;
    sleep(Duration::from_millis(200)).await;
    assert!(probe(&mut busy).await.contains("connection: close"));
    exits(&mut rig).await;
}

#[cfg(unix)]
#[tokio::test(flavor = "multi_thread")]
async fn calls_that_outlast_the_drain_timeout_are_ended_logged_and_settled() {
    let mut rig = Rig::with_flags(1000, &["--drain-timeout", "1"]).await;
    let sent = async |calls| {
        eventually("it is sent", async || rig.upstream.seen.lock().unwrap().len() == calls).await
    };
    rig.stream(&[&piece("a"), WAIT]);
    let stream = rig.post(CHAT, streamed()).await;
    flood(&rig);
    let mut stalled = call(&rig).await;
    stalled.read_exact(&mut [0; 2000]).await.unwrap();
    rig.script(0, &[], &[]);
    let unanswered = tokio::spawn(rig.request(CHAT, streamed()).send());
    sent(3).await;

    terminate(&rig).await;
    exits(&mut rig).await;
    assert_eq!(unanswered.await.unwrap().unwrap().status(), 503);
    let text = stream.text().await.unwrap();
    assert!(text.strip_prefix(&piece("a")).unwrap().contains("\"error\""), "{text}");
    assert!(text.contains("UNAVAILABLE") && !text.contains("model server"), "{text}");
    let log = rig.log();
    let overdue = log.iter().filter(|line| line["cause"].to_string().contains("--drain-timeout"));
    assert!(overdue.clone().all(|line| line["code"] == "UNAVAILABLE"), "{log:?}");
    assert!(log.len() == 3 && overdue.count() >= 2, "{log:?}");
    assert_eq!(rig.used(MODEL), 11 + 13 + 10);
}
