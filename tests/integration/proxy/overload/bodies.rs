//! The memory that request bodies can take, and connections whose body is left unread.

use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use axum::body::Body;
use futures_util::StreamExt;
use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::RwLock;

use crate::proxy::fixture::{CHAT, eventually};
use crate::proxy::reports::fixture::Fixture;
use crate::proxy::reports::model_server::Call;
use crate::proxy::reports::process::Proxy;
use crate::support::*;

const MIB: usize = 1024 * 1024;

/// Sends the head of a request that announces `length` bytes, and the start of its body.
async fn start_upload(proxy: &Proxy, key: &str, length: usize, start: &[u8]) -> TcpStream {
    let mut client = TcpStream::connect(proxy.url.replace("http://", "")).await.unwrap();
    let head = format!(
        "POST {CHAT} HTTP/1.1\r\nhost: proxy\r\nx-api-key: {key}\r\ncontent-length: {length}\r\n\r\n"
    );
    client.write_all(&[head.as_bytes(), start].concat()).await.unwrap();
    client
}

async fn status_of(mut client: TcpStream) -> String {
    let mut start = [0; 12];
    let read = tokio::time::timeout(Duration::from_secs(60), client.read_exact(&mut start));
    read.await.expect("a response that does not wait for more of the body").unwrap();
    String::from_utf8_lossy(&start[9..]).into_owned()
}

/// A field of `/proc/PID/status`, in MiB.
fn memory(proxy: &Proxy, field: &str) -> usize {
    let status = std::fs::read_to_string(format!("/proc/{}/status", proxy.pid())).unwrap();
    let kib = status.split(field).nth(1).unwrap().split_whitespace().nth(1).unwrap();
    kib.parse::<usize>().unwrap() / 1024
}

fn image_call(size: usize) -> String {
    format!(r#"{{"model":"{MODEL}","image":"{}"}}"#, "A".repeat(size))
}

#[tokio::test(flavor = "multi_thread")]
async fn large_bodies_with_no_valid_key_are_rejected_unread() {
    let fixture = Fixture::start().await;
    let (customer, proxy) = (fixture.customer("acme").await, fixture.proxy(&[]));
    let (before, most) = (memory(&proxy, "VmHWM"), vec![b' '; 16 * MIB]);
    for number in 0..8 {
        assert_eq!(
            status_of(start_upload(&proxy, &key(number), 64 * MIB, &most).await).await,
            "401"
        );
    }
    assert!(memory(&proxy, "VmHWM") < before + 8);
    let large = proxy.request(&customer, Call::unstreamed(1)).body(image_call(MIB));
    assert_eq!(large.send().await.unwrap().status(), 200);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_revoked_or_paused_key_cannot_hold_its_groups_memory() {
    let fixture = Fixture::start().await;
    let (revoked, proxy) = (fixture.customer("acme").await, fixture.proxy(&[]));
    let paused = fixture.new_key(&revoked.group).await;
    for (customer, command) in [(&revoked, "revoke"), (&paused, "update --pause")] {
        proxy.serve(customer, 1).await;
        fixture.dev.shell.run(&format!("key {command} {}", customer.prefix)).exits(0);
    }
    tokio::time::sleep(Duration::from_millis(1100)).await;
    for (customer, expected) in [(&revoked, "401"), (&paused, "403"), (&paused, "403")] {
        assert_eq!(
            status_of(start_upload(&proxy, &customer.key, 64 * MIB, b"{").await).await,
            expected
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn announcing_a_body_and_not_sending_it_cannot_exhaust_the_address_space() {
    rlimit::increase_nofile_limit(u64::MAX).unwrap();
    let fixture = Fixture::start().await;
    let (hoarder, customer) = (fixture.customer("hoarder").await, fixture.customer("acme").await);
    let proxy = fixture.proxy(&["--single-thread"]);
    for known in [&hoarder, &customer] {
        proxy.serve(known, 1).await;
    }
    let cap = format!("--as={}", (memory(&proxy, "VmSize") + 700) * MIB);
    assert!(
        Command::new("prlimit").args(["--pid", &proxy.pid(), &cap]).status().unwrap().success()
    );

    let mut stalled = Vec::new();
    for key in [key(1), hoarder.key.clone()].iter().cycle().take(2000) {
        stalled.push(start_upload(&proxy, key, MIB, b"{").await);
    }
    proxy.serve(&hoarder, 1).await;
    let large = proxy.request(&customer, Call::unstreamed(1)).body(image_call(MIB));
    assert_eq!(large.send().await.unwrap().status(), 200);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_customers_bodies_stay_within_its_share_until_the_upstream_has_taken_them() {
    let (gate, arrived) = (Arc::new(RwLock::new(())), Arc::new(AtomicUsize::new(0)));
    let closed = gate.clone().write_owned().await;
    let count = arrived.clone();
    let slow_upstream = async move |body: Body| {
        count.fetch_add(1, SeqCst);
        drop(gate.read().await);
        body.into_data_stream().count().await;
        "{}"
    };
    let mut fixture = Fixture::start().await;
    fixture.model_server.url = serve(axum::Router::new().fallback(slow_upstream)).await;
    let (greedy, other) = (fixture.customer("greedy").await, fixture.customer("other").await);
    let proxy = fixture.proxy(&[]);
    // Whitespace is quick to scan, even without optimisation.
    let body = axum::body::Bytes::from(image_call(1) + &" ".repeat(60 * MIB));
    let call = async |customer| {
        let response = proxy.request(customer, Call::unstreamed(1)).body(body.clone()).send().await;
        assert_eq!(response.unwrap().status(), 200);
    };
    let then_another_customer = async {
        eventually("its share is in use", async || arrived.load(SeqCst) == 4).await;
        let release = async {
            eventually("the other's call arrives", async || arrived.load(SeqCst) >= 5).await;
            assert_eq!(arrived.load(SeqCst), 5);
            drop(closed);
        };
        tokio::join!(call(&other), release);
    };
    tokio::join!(join_all((0..7).map(|_| call(&greedy))), then_another_customer);
    assert!(memory(&proxy, "VmHWM") < 420, "{} MiB", memory(&proxy, "VmHWM"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_chunked_body_may_grow_large_but_not_past_the_limit() {
    let fixture = Fixture::start().await;
    let (customer, proxy) = (fixture.customer("acme").await, fixture.proxy(&[]));
    for (mebibytes, expected) in [(1, "200"), (64, "413")] {
        let mut client = TcpStream::connect(proxy.url.replace("http://", "")).await.unwrap();
        let head = format!(
            "POST {CHAT} HTTP/1.1\r\nhost: proxy\r\nx-api-key: {}\r\nx-script: {}\r\ntransfer-encoding: chunked\r\n\r\n",
            customer.key,
            json!(Call::unstreamed(1)),
        );
        client.write_all(head.as_bytes()).await.unwrap();
        let chunks =
            [image_call(1)].into_iter().chain(std::iter::repeat_n(" ".repeat(MIB), mebibytes));
        for chunk in chunks.chain([String::new()]) {
            client.write_all(format!("{:x}\r\n{chunk}\r\n", chunk.len()).as_bytes()).await.unwrap();
        }
        assert_eq!(status_of(client).await, expected);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rejection_that_leaves_the_body_unread_announces_the_close_and_still_arrives() {
    let fixture = Fixture::start().await;
    let (customer, proxy) = (fixture.customer("acme").await, fixture.proxy(&[]));
    let (pooled, unknown) = (http_client(), key(1));
    let post = async |path: &str, key: &str, size: usize| {
        let request = pooled.post(format!("{}{path}", proxy.url)).bearer_auth(key);
        let response = request.body(image_call(size)).send().await.unwrap();
        (
            response.status().as_u16(),
            response.headers().get("connection").is_some_and(|value| value == "close"),
        )
    };
    assert_eq!(post(CHAT, "", 8 * MIB).await, (401, true));
    assert_eq!(post(CHAT, &unknown, 8 * MIB).await, (401, true));
    assert_eq!(post("/v1/nothing", &customer.key, 8 * MIB).await, (404, true));
    assert_eq!(post(CHAT, &customer.key, 64 * MIB).await, (413, true));
    assert_eq!(post(CHAT, &unknown, 1).await, (401, false));
}
