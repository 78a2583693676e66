//! How long the proxy waits: for a quiet upstream, a slow client, a late verdict, and before it exits.

use std::sync::Arc;
use std::time::Duration;

use tokio::io::AsyncReadExt;
use tokio::time::{sleep, timeout};

use super::fixture::*;
use super::raw_client::*;
use crate::support::*;

const HEARTBEAT: &str = ": keep-alive\n\n";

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
