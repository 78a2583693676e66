//! Imports over a faulty network: retries, interruptions and redirects.

use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use axum::body::Bytes;
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use tokio::task::block_in_place;

use super::litellm::{ALL_FLAGS, Migration, export};
use super::rows::{counts, key_list};
use crate::support::*;

#[derive(Default)]
struct Traffic {
    requests: AtomicUsize,
    in_flight: AtomicUsize,
    max_in_flight: AtomicUsize,
}

/// Forwards requests to `dev`. `inject` receives each request's number and may replace the
/// response, either after forwarding the request (`true`) or without forwarding it (`false`).
async fn faulty_proxy(
    dev: &DevServer,
    inject: impl Fn(usize) -> Option<(bool, Response)> + Copy + Send + Sync + 'static,
) -> (Shell, Arc<Traffic>) {
    let (traffic, http, url) = (Arc::new(Traffic::default()), http_client(), dev.url.clone());
    let counters = traffic.clone();
    let relay = move |method: Method, uri: Uri, headers: HeaderMap, body: Bytes| async move {
        let replacement = match inject(counters.requests.fetch_add(1, SeqCst)) {
            Some((false, reply)) => return reply,
            replacement => replacement,
        };
        counters.max_in_flight.fetch_max(counters.in_flight.fetch_add(1, SeqCst) + 1, SeqCst);
        let reply = http
            .request(method, format!("{url}{uri}"))
            .headers(headers)
            .body(body)
            .send()
            .await
            .unwrap();
        let reply = (reply.status(), reply.bytes().await.unwrap()).into_response();
        counters.in_flight.fetch_sub(1, SeqCst);
        replacement.map_or(reply, |(_, reply)| reply)
    };
    let address = serve(axum::Router::new().fallback(relay)).await;
    (dev.shell.with([("KEYWARD_URL", address)]), traffic)
}

async fn assert_all_verify(dev: &DevServer, count: usize) {
    let http = http_client();
    let verify = async |number| {
        let request = http
            .post(format!("{}/v1/gateway/verify", dev.url))
            .bearer_auth(text(&dev.ready["api_key"]));
        let reply = request.body(json!({"key": key(number)}).to_string()).send().await.unwrap();
        assert!(reply.text().await.unwrap().contains(r#""code":"VALID""#), "key {number}");
    };
    stream::iter(0..count).for_each_concurrent(8, verify).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn transient_errors_are_retried_with_bounded_concurrency() {
    let dev = DevServer::start();
    let (shell, traffic) = faulty_proxy(&dev, |number| match number % 12 {
        0 => Some((false, StatusCode::TOO_MANY_REQUESTS.into_response())),
        4 => Some((true, StatusCode::BAD_GATEWAY.into_response())),
        8 => Some((true, broken_response())),
        _ => None,
    })
    .await;
    let line = format!("import - --group {} --concurrency 4 --json", dev.group);
    let [registered, present, skipped, failed] =
        counts(&block_in_place(|| shell.run_with_stdin(&line, key_list(0..60))).ok());
    assert_eq!([registered + present, skipped, failed], [60, 0, 0]);
    assert!((2..=4).contains(&traffic.max_in_flight.load(SeqCst)));
    assert_all_verify(&dev, 60).await;
}

async fn kill_after(shell: &Shell, args: &[&str], traffic: &Traffic, requests: usize) {
    let mut first = KillOnDrop(shell.command(args).stdout(Stdio::null()).spawn().unwrap());
    while traffic.requests.load(SeqCst) < requests {
        assert!(first.0.try_wait().unwrap().is_none());
        tokio::time::sleep(std::time::Duration::from_millis(1)).await;
    }
}

/// `IMPORT_KEYS` overrides the number of keys.
#[tokio::test(flavor = "multi_thread")]
async fn rerun_after_a_kill_imports_every_key() {
    let count = std::env::var("IMPORT_KEYS").map_or(400, |size| size.parse().unwrap());
    let dev = DevServer::start();
    let (shell, traffic) = faulty_proxy(&dev, |_| None).await;
    shell.write("keys.txt", key_list(0..count));
    let args = ["import", "keys.txt", "--group", &dev.group, "--json"];
    kill_after(&shell, &args, &traffic, count / 2).await;

    let [registered, present, _, failed] =
        counts(&block_in_place(|| dev.shell.pipe(&args, "")).ok());
    assert!(registered > 0 && present > 0);
    assert_eq!((registered + present, failed), (count as u64, 0));
    assert_all_verify(&dev, count).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn rerun_after_a_kill_creates_one_group_per_customer() {
    let count = std::env::var("IMPORT_KEYS").map_or(200, |size| size.parse().unwrap());
    let dev = DevServer::start();
    let (shell, traffic) = faulty_proxy(&dev, |_| None).await;
    let rows: String =
        (0..count).map(|number| format!("{},customer-{number}\n", key(number))).collect();
    shell.write("keys.csv", format!("key,external_entity_id\n{rows}"));
    let args = ["import", "keys.csv", "--group", &dev.group, "--create-groups", "--json"];
    // Each row takes a look-up, a create and a register.
    kill_after(&shell, &args, &traffic, count * 3 / 2).await;

    let report = block_in_place(|| dev.shell.pipe(&args, "")).ok();
    assert!((1..count as u64).contains(&report["groups_created"].as_u64().unwrap()));
    let groups = block_in_place(|| dev.shell.run("group list --json")).ok();
    assert_eq!(groups.as_array().unwrap().len(), count + 1);
    assert_all_verify(&dev, count).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn rerun_finishes_groups_and_spend_wherever_the_import_stopped() {
    let migration = block_in_place(Migration::start);
    for stop in 0.. {
        let refuse =
            move |number| (number >= stop).then(|| (false, StatusCode::GONE.into_response()));
        let (shell, _) = faulty_proxy(&migration.dev, refuse).await;
        let funded = format!("team_id=a{stop} team_max_budget=9 team_spend=2 max_budget=5 spend=1");
        let no_models = format!("team_id=b{stop} team_models={{gone}}");
        let rows = [(stop * 2, funded.as_str()), (stop * 2 + 1, &no_models)];
        let first = block_in_place(|| Migration::import_with(&shell, ALL_FLAGS, &export(&rows)));
        block_in_place(|| {
            if migration.verdict(stop * 2, "small") == "VALID" {
                assert_eq!(migration.remaining(stop * 2)[1], "TOTAL 7 of 9", "{stop}");
            }
            migration.import(ALL_FLAGS, &rows).exits(0);
            assert_eq!(migration.remaining(stop * 2), ["TOTAL 4 of 5", "TOTAL 7 of 9"], "{stop}");
            let group = migration.run(&format!("group show --customer b{stop}"));
            assert_eq!(group["effective_models"], json!([]), "{stop}");
        });
        if first.code == 0 {
            return assert!(stop > 10);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn spend_is_charged_once_when_responses_are_lost() {
    let migration = block_in_place(Migration::start);
    for parity in [0, 1] {
        // The first request looks up --customer, and is not retried.
        let lose =
            move |number| (number > 0 && number % 2 == parity).then(|| (true, broken_response()));
        let (shell, _) = faulty_proxy(&migration.dev, lose).await;
        let cells =
            format!("team_id=t{parity} team_max_budget=9 team_spend=2 max_budget=5 spend=1");
        block_in_place(|| {
            Migration::import_with(&shell, ALL_FLAGS, &export(&[(parity, &cells)])).exits(0);
            assert_eq!(migration.remaining(parity), ["TOTAL 4 of 5", "TOTAL 7 of 9"]);
        });
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn keys_are_sent_only_to_the_configured_url() {
    let dev = DevServer::start();
    let import = |shell: &Shell| {
        block_in_place(|| {
            shell.run_with_stdin(&format!("import - --group {}", dev.group), key_list(0..50))
        })
    };

    let moved = |_| {
        Some((false, (StatusCode::TEMPORARY_REDIRECT, [("location", "/moved")]).into_response()))
    };
    let (shell, traffic) = faulty_proxy(&dev, moved).await;
    import(&shell).fails(1, "redirects are not followed");
    assert_eq!(traffic.requests.load(SeqCst), 1);

    let (shell, traffic) =
        faulty_proxy(&dev, |_| Some((false, "<html>Welcome</html>".into_response()))).await;
    import(&shell).fails(1, "not one of Keyward's");

    // `http_proxy` is ignored, since it could send plain HTTP off the machine.
    let proxied = dev.shell.with([("http_proxy", shell.variable("KEYWARD_URL"))]);
    import(&proxied).exits(0);
    assert_eq!(traffic.requests.load(SeqCst), 1);
}

#[test]
fn plain_http_is_for_loopback_only() {
    // With no credential set, nothing can be sent even if this guard were gone.
    for url in ["http://keys.invalid", "http://localhost.invalid", "http://127.0.0.1@keys.invalid"]
    {
        Shell::new().with([("KEYWARD_URL", url)]).run("import -").fails(1, "must use https");
    }
    for url in
        ["http://localhost:1", "http://127.0.0.1:1", "http://[::1]:1", "https://keys.invalid"]
    {
        Shell::new().with([("KEYWARD_URL", url)]).run("import -").fails(2, "set KEYWARD_API_KEY");
    }
}
