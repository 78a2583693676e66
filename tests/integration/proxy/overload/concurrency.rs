//! `--max-concurrent-per-group`.

use std::time::Duration;

use reqwest::Method;

use crate::proxy::fixture::eventually;
use crate::proxy::reports::fixture::{Billed, Fixture};
use crate::proxy::reports::model_server::{Call, DONE, Part, TEXT};
use crate::proxy::reports::process::{Customer, Proxy};
use crate::support::*;

async fn open_stream(proxy: &Proxy, customer: &Customer) -> reqwest::Response {
    proxy.open(customer, Call::streamed(100).pausing_after(Part::Text), TEXT).await
}

async fn status(proxy: &Proxy, customer: &Customer) -> u16 {
    let response = proxy.request(customer, Call::streamed(100)).send().await.unwrap();
    let status = response.status().as_u16();
    assert_eq!(response.headers().contains_key("retry-after"), status == 429);
    assert_eq!(response.text().await.unwrap().contains("CONCURRENCY_LIMITED"), status == 429);
    status
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_group_gets_429_and_spends_nothing_while_others_are_served() {
    let fixture = Fixture::start().await;
    let (noisy, other) = (fixture.customer("noisy").await, fixture.customer("other").await);
    let limits = [limit("REQUEST", "DAY", 99), limit("TOKEN", "DAY", 9999)];
    let group = format!("groups/{}", noisy.group);
    fixture.api(Method::PATCH, &group, &json!({"models": [model(MODEL, &limits)]})).await;
    let proxy = fixture.proxy(&["--max-concurrent-per-group 2"]);
    let (abandoned, _open) = (open_stream(&proxy, &noisy).await, open_stream(&proxy, &noisy).await);

    let second_key = fixture.new_key(&noisy.group).await;
    for customer in [&noisy, &noisy, &second_key, &second_key] {
        assert_eq!(status(&proxy, customer).await, 429);
    }
    proxy.serve(&other, 1).await;
    // Only the second key's first call counted as a request, and its tokens were released.
    eventually("only the open calls have tokens", async || {
        let usage = fixture.api(Method::GET, &format!("{group}/usage"), &Value::Null).await;
        [0, 1].map(|index| usage["usage"][MODEL][index]["current_usage"].clone()) == [3, 110]
    })
    .await;
    assert_eq!(fixture.billed(&second_key).await, Billed::served(0));

    drop(abandoned);
    eventually("the slot is free", async || status(&proxy, &noisy).await == 200).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_slot_is_free_once_the_client_has_its_answer_or_an_error() {
    let fixture = Fixture::start().await;
    let (customer, proxy) =
        (fixture.customer("acme").await, fixture.proxy(&["--max-concurrent-per-group 1"]));
    // The upstream keeps each response open after its last byte.
    let mut unfinished = Vec::new();
    for (call, end) in
        [(Call::streamed(1), DONE), (Call::unstreamed(15), "15}}"), (Call::streamed(1), DONE)]
    {
        unfinished.push(proxy.open(&customer, call.pausing_after(Part::Usage), end).await);
    }
    let not_allowed = proxy.request(&customer, Call::streamed(1)).body(r#"{"model":"other"}"#);
    assert_eq!(not_allowed.send().await.unwrap().status(), 403);
    assert_eq!(status(&proxy, &customer).await, 200);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_that_has_moved_is_not_held_back_by_its_old_group() {
    let fixture = Fixture::start().await;
    let (noisy, other) = (fixture.customer("noisy").await, fixture.customer("other").await);
    let (moved, proxy) =
        (fixture.new_key(&noisy.group).await, fixture.proxy(&["--max-concurrent-per-group 1"]));
    proxy.serve(&moved, 1).await;
    let _open = open_stream(&proxy, &noisy).await;
    fixture.dev.shell.run(&format!("key update {} --group {}", moved.prefix, other.group)).exits(0);
    tokio::time::sleep(Duration::from_millis(1100)).await;
    assert_eq!(status(&proxy, &moved).await, 200);
}
