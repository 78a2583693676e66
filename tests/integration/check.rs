//! `keyward check`, against the dev server and through a misbehaving gateway.

use axum::body::Bytes;
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use axum::response::IntoResponse;
use tokio::task::block_in_place;

use crate::support::*;

/// A hook between the CLI and the dev server, which can modify a request or respond to it.
type Interceptor = fn(&mut String, &HeaderMap, &mut Vec<u8>) -> Option<(u16, Value)>;

async fn shell_with_interceptor(dev: &DevServer, intercept: Interceptor) -> Shell {
    let (url, http) = (dev.url.clone(), http_client());
    let relay = move |method: Method, uri: Uri, mut headers: HeaderMap, body: Bytes| async move {
        let (mut target, mut body) = (uri.to_string(), body.to_vec());
        if let Some((status, reply)) = intercept(&mut target, &headers, &mut body) {
            return (StatusCode::from_u16(status).unwrap(), reply.to_string()).into_response();
        }
        headers.remove("content-length");
        let reply =
            http.request(method, url + &target).headers(headers).body(body).send().await.unwrap();
        (reply.status(), reply.bytes().await.unwrap()).into_response()
    };
    dev.shell.with([("KEYWARD_URL", serve(axum::Router::new().fallback(relay)).await)])
}

async fn check_with_interceptor(dev: &DevServer, intercept: Interceptor) -> CommandOutput {
    let (shell, before) =
        (shell_with_interceptor(dev, intercept).await, dev.shell.run("group list --json").ok());
    let ran = block_in_place(|| shell.run("check --json"));
    assert_eq!(dev.shell.run("group list --json").ok(), before, "the workspace's groups changed");
    ran
}

fn drop_query(target: &mut String) {
    target.truncate(target.find('?').unwrap_or(target.len()));
}

#[tokio::test(flavor = "multi_thread")]
async fn stripped_query_strings_never_modify_another_customers_group() {
    let dev = DevServer::start();
    for number in 0..8 {
        dev.shell.run(&format!("group create customer-{number} --model lab/model")).exits(0);
    }
    let lossy: Interceptor = |target, _, _| {
        drop_query(target);
        None
    };
    check_with_interceptor(&dev, lossy).await.exits(1);
    let never_created: Interceptor = |target, _, body| {
        drop_query(target);
        (!body.is_empty()).then(|| (504, json!({})))
    };
    assert!(
        check_with_interceptor(&dev, never_created).await.exits(1).stdout.contains("query strings")
    );

    let (shell, key) =
        (shell_with_interceptor(&dev, lossy).await, "Zq8vN3xLp0RtYw5Bc7Hd-Ke2Ms9Fa4Gu6Jo1");
    shell.write("keys.csv", format!("key,external_entity_id\n{key},customer-3\n"));
    block_in_place(|| shell.run("import keys.csv")).fails(1, "query strings");
    dev.shell.run(&format!("key show {}", prefix(key))).fails(1, "No such key");
}

#[test]
fn misconfiguration_fails_early_and_names_the_variable() {
    let dev = DevServer::start();
    dev.shell.run("keygen --out other.pem").exits(0);
    let cases = [("KEYWARD_PRIVATE_KEY", "other.pem", 2), ("KEYWARD_API_KEY", "kw_wrong", 1)];
    for (variable, value, failed) in cases {
        let report = dev.shell.with([(variable, value)]).run("check --json").exits(1).json();
        assert_eq!(report["failed"], failed, "{report:#}");
        for step in
            report["steps"].as_array().unwrap().iter().filter(|step| step["passed"] == false)
        {
            assert!(text(&step["likely_cause"]).starts_with(variable), "{step}");
        }
    }
}

#[test]
fn passes_against_the_dev_server_and_prints_each_step() {
    let dev = DevServer::start();
    let output = dev.shell.run("check").exits(0).stdout;
    assert_eq!(
        output.lines().filter(|line| line.starts_with("ok ") && line.contains(" ms  ")).count(),
        21
    );
    assert!(output.ends_with("21 passed, 0 failed\n"), "{output}");
    assert_eq!(dev.shell.run("usage --json").ok()["items"], json!([]));
}

#[tokio::test(flavor = "multi_thread")]
async fn injected_failure_is_diagnosed_and_the_scratch_group_is_deleted() {
    let dev = DevServer::start();
    let cases: [(Interceptor, &[&str], &str); 6] = [
        (
            |_, headers, body| {
                body.retain(|&byte| byte != b'\r' || headers["content-type"] == "application/json");
                None
            },
            &["a signed body, as base64"],
            "changes request bodies",
        ),
        (
            |target, _, _| {
                *target =
                    if target.contains('?') { target.clone() } else { target.replace("%25", "%") };
                None
            },
            &["a prefix with %"],
            "rewrites paths",
        ),
        (
            |target, _, _| target.ends_with("/revoke").then(|| (200, json!({}))),
            &["immediate revocation"],
            "consistent table",
        ),
        (
            |_, _, body| {
                String::from_utf8_lossy(body)
                    .contains("\"group_id\"")
                    .then(|| (503, json!({"code": "STORAGE_UNAVAILABLE", "message": ""})))
            },
            &["a budget and a credit", "moving a key"],
            "role lacks an action",
        ),
        (
            |target, _, _| {
                let nothing = json!({"items": [], "pagination": {"has_more": false}});
                target.contains("/usage/daily").then_some((200, nothing))
            },
            &["a usage report and its daily total"],
            "older release",
        ),
        (
            |_, _, _| Some((429, json!({"message": "Too Many Requests"}))),
            &["reaching the function and its table"],
            "throttling",
        ),
    ];
    for (intercept, broken, cause) in cases {
        let report = check_with_interceptor(&dev, intercept).await.exits(1).json();
        let failed: Vec<&Value> = report["steps"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|step| step["passed"] == false)
            .collect();
        assert_eq!(
            failed.iter().map(|step| text(&step["name"])).collect::<Vec<_>>(),
            broken,
            "{report:#}"
        );
        assert!(
            report["failed"] == broken.len() && text(&failed[0]["likely_cause"]).contains(cause),
            "{report:#}"
        );
    }
}
