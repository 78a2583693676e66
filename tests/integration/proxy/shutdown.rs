//! Graceful shutdown: draining open calls, delivering their reports, and `--drain-timeout`.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tokio::io::AsyncReadExt;
use tokio::time::{sleep, timeout};

use super::fixture::*;
use super::raw_client::*;
use crate::support::*;

async fn exits(rig: &mut Rig) {
    let exit = async {
        while rig.process.0.try_wait().unwrap().is_none() {
            sleep(Duration::from_millis(20)).await;
        }
    };
    timeout(PATIENCE, exit).await.expect("the proxy exits");
    assert!(rig.process.0.wait().unwrap().success());
}

async fn terminate(rig: &Rig) {
    let pid = rig.process.0.id().to_string();
    assert!(
        std::process::Command::new("sh")
            .args(["-c", "kill -TERM $0", &pid])
            .status()
            .unwrap()
            .success()
    );
    let address = rig.url.replace("http://", "");
    eventually("it stops listening", async || {
        tokio::net::TcpStream::connect(&address).await.is_err()
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn sigterm_lets_streams_finish_and_sends_their_reports() {
    let mut rig = Rig::start(1000).await;
    rig.stream(&[&piece("a"), WAIT, &ending()]);
    let response = rig.post(CHAT, streamed()).await;
    terminate(&rig).await;
    rig.upstream.go_on.add_permits(1);
    assert!(response.text().await.unwrap().ends_with("data: [DONE]\n\n"));
    assert!(tokio::task::block_in_place(|| rig.process.0.wait()).unwrap().success());
    assert_eq!(rig.used(MODEL), 12);
}

#[cfg(target_os = "linux")]
#[tokio::test(flavor = "multi_thread")]
async fn a_single_thread_serves_calls_side_by_side_and_settles_them_before_it_exits() {
    let mut rig = Rig::with_flags(1000, &["--single-thread"]).await;
    rig.stream(&[&piece("a"), WAIT, &ending()]);
    let responses = [rig.post(CHAT, streamed()).await, rig.post(CHAT, streamed()).await];
    let threads = std::fs::read_dir(format!("/proc/{}/task", rig.process.0.id())).unwrap();
    assert_eq!(threads.count(), 2, "one serves, and one writes the log");
    terminate(&rig).await;
    rig.upstream.go_on.add_permits(2);
    for response in responses {
        assert!(response.text().await.unwrap().ends_with("data: [DONE]\n\n"));
    }
    assert!(tokio::task::block_in_place(|| rig.process.0.wait()).unwrap().success());
    assert_eq!(rig.used(MODEL), 24);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_second_signal_waits_for_nothing_and_logs_what_is_lost() {
    let mut rig = Rig::start(1000).await;
    rig.stream(&[&piece("a"), WAIT]);
    let mut response = rig.post(CHAT, streamed()).await;
    response.chunk().await.unwrap();
    rig.is_down.store(true, SeqCst);
    terminate(&rig).await;
    terminate(&rig).await;
    tokio::task::block_in_place(|| rig.process.0.wait()).unwrap();
    let lost = rig.log().pop().unwrap();
    assert_eq!(
        json!([lost["event"], lost["tokens"], lost["customer"]]),
        json!(["report_lost", 11, "sample"])
    );
}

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
