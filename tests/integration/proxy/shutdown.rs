//! Graceful shutdown: draining open calls, delivering their reports, and `--drain-timeout`.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use tokio::io::AsyncReadExt;
use tokio::time::{sleep, timeout};

use super::fixture::*;
use super::raw_client::*;
use crate::support::*;

async fn wait_for_exit(proxy: &mut ProxyFixture) {
    let exit = async {
        while proxy.process.0.try_wait().unwrap().is_none() {
            sleep(Duration::from_millis(20)).await;
        }
    };
    timeout(TEST_TIMEOUT, exit).await.expect("the proxy exits");
    assert!(proxy.process.0.wait().unwrap().success());
}

async fn terminate(proxy: &ProxyFixture) {
    let pid = proxy.process.0.id().to_string();
    assert!(
        std::process::Command::new("sh")
            .args(["-c", "kill -TERM $0", &pid])
            .status()
            .unwrap()
            .success()
    );
    let address = proxy.url.replace("http://", "");
    eventually("it stops listening", async || {
        tokio::net::TcpStream::connect(&address).await.is_err()
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn sigterm_lets_streams_finish_and_sends_their_reports() {
    let mut proxy = ProxyFixture::start(1000).await;
    proxy.stream(&[&text_event("a"), WAIT, &final_events()]);
    let response = proxy.post(CHAT, stream_request()).await;
    terminate(&proxy).await;
    proxy.upstream.resume.add_permits(1);
    assert!(response.text().await.unwrap().ends_with("data: [DONE]\n\n"));
    assert!(tokio::task::block_in_place(|| proxy.process.0.wait()).unwrap().success());
    assert_eq!(proxy.used(MODEL), 12);
}

#[cfg(target_os = "linux")]
#[tokio::test(flavor = "multi_thread")]
async fn single_thread_mode_serves_concurrent_calls_and_settles_them_before_exit() {
    let mut proxy = ProxyFixture::with_flags(1000, &["--single-thread"]).await;
    proxy.stream(&[&text_event("a"), WAIT, &final_events()]);
    let responses =
        [proxy.post(CHAT, stream_request()).await, proxy.post(CHAT, stream_request()).await];
    let threads = std::fs::read_dir(format!("/proc/{}/task", proxy.process.0.id())).unwrap();
    assert_eq!(threads.count(), 2, "one serves, and one writes the log");
    terminate(&proxy).await;
    proxy.upstream.resume.add_permits(2);
    for response in responses {
        assert!(response.text().await.unwrap().ends_with("data: [DONE]\n\n"));
    }
    assert!(tokio::task::block_in_place(|| proxy.process.0.wait()).unwrap().success());
    assert_eq!(proxy.used(MODEL), 24);
}

#[tokio::test(flavor = "multi_thread")]
async fn second_signal_aborts_open_calls_logs_their_reports_and_exits_1() {
    let mut proxy = ProxyFixture::start(1000).await;
    proxy.stream(&[&text_event("a"), WAIT]);
    let mut response = proxy.post(CHAT, stream_request()).await;
    response.chunk().await.unwrap();
    proxy.keyward_is_down.store(true, SeqCst);
    terminate(&proxy).await;
    terminate(&proxy).await;
    assert_eq!(tokio::task::block_in_place(|| proxy.process.0.wait()).unwrap().code(), Some(1));
    let lost = proxy.log().into_iter().find(|line| line["event"] == "report_lost").unwrap();
    assert_eq!(
        json!([lost["event"], lost["tokens"], lost["customer"], lost["report"]["tokens"]]),
        json!(["report_lost", 11, "sample", 11])
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn sigterm_waits_for_the_verdict_of_a_disconnected_client() {
    let mut proxy = ProxyFixture::start(1000).await;
    let keyward_faults = proxy.keyward_faults.clone();
    let hold = keyward_faults.hold.write().await;
    let client = send_without_reading(&proxy).await;
    proxy.wait_for_usage(60).await;
    drop(client);
    terminate(&proxy).await;
    sleep(Duration::from_millis(500)).await;
    drop(hold);
    wait_for_exit(&mut proxy).await;
    assert_eq!(proxy.used(MODEL), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn request_racing_sigterm_is_served_and_idle_connections_are_closed() {
    let mut proxy = ProxyFixture::start(1000).await;
    let (mut busy, mut idle) = (connect(&proxy).await, connect(&proxy).await);
    probe(&mut idle).await;
    assert!(!probe(&mut busy).await.contains("connection: close"));
    terminate(&proxy).await;
    sleep(Duration::from_millis(200)).await;
    assert!(probe(&mut busy).await.contains("connection: close"));
    wait_for_exit(&mut proxy).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn calls_open_at_the_drain_timeout_are_aborted_logged_and_settled() {
    let mut proxy = ProxyFixture::with_flags(1000, &["--drain-timeout", "1"]).await;
    let sent = async |calls| {
        eventually("it is sent", async || proxy.upstream.received.lock().unwrap().len() == calls)
            .await
    };
    proxy.stream(&[&text_event("a"), WAIT]);
    let stream = proxy.post(CHAT, stream_request()).await;
    script_flood(&proxy);
    let mut stalled = send_without_reading(&proxy).await;
    stalled.read_exact(&mut [0; 2000]).await.unwrap();
    proxy.script(0, &[], &[]);
    let unanswered = tokio::spawn(proxy.request(CHAT, stream_request()).send());
    sent(3).await;

    terminate(&proxy).await;
    wait_for_exit(&mut proxy).await;
    assert_eq!(unanswered.await.unwrap().unwrap().status(), 503);
    let text = stream.text().await.unwrap();
    assert!(text.strip_prefix(&text_event("a")).unwrap().contains("\"error\""), "{text}");
    assert!(text.contains("UNAVAILABLE") && !text.contains("model server"), "{text}");
    let log = proxy.log();
    let aborted = log.iter().filter(|line| line["cause"].to_string().contains("--drain-timeout"));
    assert!(aborted.clone().all(|line| line["code"] == "UNAVAILABLE"), "{log:?}");
    assert!(log.len() == 3 && aborted.count() >= 2, "{log:?}");
    assert_eq!(proxy.used(MODEL), 11 + 13 + 10);
}
