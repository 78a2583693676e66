//! The log, health probes and metrics, and the per-group limits on usage reports.

use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axum::body::Bytes;
use axum::http::{HeaderMap, Uri};
use axum::response::IntoResponse;

use super::fixture::{CHAT, ProxyFixture, WAIT, eventually, stream_request, text_event};
use crate::support::*;

/// Sits between the proxy and Keyward, to count requests and inject faults.
#[derive(Default)]
struct KeywardInterceptor {
    keyward_is_down: AtomicBool,
    refuses_credential: AtomicBool,
    verifies: AtomicUsize,
    /// Reports for this key never get a response.
    throttled_key: Mutex<Option<String>>,
    throttled: AtomicUsize,
    delivered: AtomicUsize,
}

/// A proxy whose stderr is a pipe that nobody reads until it stops.
struct MonitoredProxy {
    dev: DevServer,
    interceptor: Arc<KeywardInterceptor>,
    process: KillOnDrop,
    url: String,
    metrics_url: String,
    http: reqwest::Client,
}

impl MonitoredProxy {
    async fn start(interceptor: KeywardInterceptor) -> Self {
        let (dev, interceptor) = (DevServer::start(), Arc::new(interceptor));
        let (state, keyward, client) = (interceptor.clone(), dev.url.clone(), http_client());
        let forward = move |uri: Uri, mut headers: HeaderMap, body: Bytes| async move {
            let is_report = uri.path().ends_with("/usage");
            state.verifies.fetch_add(usize::from(!is_report), SeqCst);
            if state.keyward_is_down.load(SeqCst) {
                return broken_response();
            }
            if state.refuses_credential.load(SeqCst) {
                headers.remove("authorization");
            }
            let key = text(&serde_json::from_slice::<Value>(&body).unwrap()["key"]);
            if is_report && *state.throttled_key.lock().unwrap() == Some(key) {
                state.throttled.fetch_add(1, SeqCst);
                std::future::pending::<()>().await;
            }
            let request = client.post(format!("{keyward}{uri}")).headers(headers).body(body);
            let reply = request.send().await.unwrap();
            state.delivered.fetch_add(usize::from(is_report), SeqCst);
            (reply.status(), reply.bytes().await.unwrap()).into_response()
        };
        let keyward = serve(axum::Router::new().fallback(forward)).await;
        let answer = async || r#"{"usage": {"prompt_tokens": 7, "completion_tokens": 5, "cache_write_tokens": 2}}"#;
        let upstream = serve(axum::Router::new().fallback(answer)).await;

        let any = "127.0.0.1:0";
        let args = ["proxy", "--json", "--listen", any, "--metrics", any, "--upstream", &upstream];
        let mut command = dev.shell.with([("KEYWARD_URL", keyward)]).command(&args);
        let mut process =
            KillOnDrop(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap());
        let ready = BufReader::new(process.0.stdout.take().unwrap()).lines().next();
        let ready: Value = serde_json::from_str(&ready.unwrap().unwrap()).unwrap();
        let (url, metrics_url) = (text(&ready["url"]), text(&ready["metrics_url"]));
        Self { dev, interceptor, process, url, metrics_url, http: http_client() }
    }

    fn create_customer_key(&self, name: &str) -> String {
        let run = |line: String| self.dev.shell.run(&line).ok();
        let group = text(&run(format!("group create {name} --model {MODEL} --json"))["id"]);
        text(&run(format!("key create --group {group} --json"))["api_key"])
    }

    async fn get(&self, path: &str) -> u16 {
        let request = self.http.get(format!("{}{path}", self.url));
        request.timeout(Duration::from_secs(20)).send().await.unwrap().status().as_u16()
    }

    async fn call(&self, key: &str, model: &str) -> u16 {
        let request = self.http.post(format!("{}{CHAT}", self.url)).bearer_auth(key);
        let reply = request.body(json!({"model": model}).to_string()).send().await.unwrap();
        let status = reply.status().as_u16();
        reply.bytes().await.unwrap();
        status
    }

    async fn metrics(&self) -> String {
        self.http.get(&self.metrics_url).send().await.unwrap().text().await.unwrap()
    }

    async fn wait_for_metric(&self, sample: &str) {
        let line = format!("\nkeyward_proxy_{sample}\n");
        eventually(sample, async || self.metrics().await.contains(&line)).await;
    }

    fn signal(&self, name: &str) {
        let pid = self.process.0.id().to_string();
        assert!(std::process::Command::new("kill").args([name, &pid]).status().unwrap().success());
    }

    /// Stops the proxy and returns its log, which is first read when shutdown is well under way.
    async fn stop(mut self, exit_code: i32) -> Vec<Value> {
        for signal in ["-TERM", "-INT"] {
            self.signal(signal);
            tokio::time::sleep(Duration::from_millis(300)).await;
        }
        let lines = BufReader::new(self.process.0.stderr.take().unwrap()).lines();
        let log = lines.map(|line| serde_json::from_str(&line.unwrap()).unwrap()).collect();
        assert_eq!(self.process.0.wait().unwrap().code(), Some(exit_code));
        log
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn throttled_reports_do_not_delay_other_groups_and_are_logged_if_lost() {
    let proxy = MonitoredProxy::start(KeywardInterceptor::default()).await;
    let (throttled, other) =
        (proxy.create_customer_key("throttled"), proxy.create_customer_key("other"));
    *proxy.interceptor.throttled_key.lock().unwrap() = Some(throttled.clone());
    for _ in 0..110 {
        assert_eq!(proxy.call(&throttled, MODEL).await, 200);
    }
    assert_eq!(proxy.call(&other, MODEL).await, 200);
    eventually("the other report arrives", async || proxy.interceptor.delivered.load(SeqCst) == 1)
        .await;
    assert_eq!(proxy.interceptor.throttled.load(SeqCst), 96);
    proxy.wait_for_metric("reports_waiting 110").await;

    let log = proxy.stop(1).await;
    assert_eq!(log.iter().filter(|line| line["event"] == "report_lost").count(), 110);
}

#[tokio::test(flavor = "multi_thread")]
async fn stalled_log_reader_blocks_no_request_and_gets_every_line_at_exit() {
    let proxy = MonitoredProxy::start(KeywardInterceptor::default()).await;
    // A pipe holds about 200 of these lines.
    for _ in 0..1000 {
        assert_eq!(proxy.get("/nowhere").await, 404);
    }
    assert_eq!(proxy.get("/healthz").await, 200);
    assert_eq!(proxy.stop(0).await.len(), 1000);
}

#[tokio::test(flavor = "multi_thread")]
async fn rejected_credential_fails_startup() {
    let dev = DevServer::start();
    let valid = dev.shell.variable("KEYWARD_API_KEY");
    let credential = &format!("{}1234", &valid[..valid.len() - 4]);
    // The port is in use, so that a proxy which ignores the rejection still exits.
    let taken = dev.url.replace("http://", "");
    let command = format!("proxy --listen {taken} --upstream {}", dev.url);
    let ran = dev.shell.with([("KEYWARD_API_KEY", credential)]).run(&command);
    ran.fails(1, "error: Keyward rejected KEYWARD_API_KEY").never_prints(credential);
    dev.shell.run(&format!("{command} --metrics {taken}")).fails(1, "another with --metrics");
}

#[tokio::test(flavor = "multi_thread")]
async fn readiness_tracks_keyward_and_checks_at_most_once_per_second() {
    let proxy = MonitoredProxy::start(KeywardInterceptor {
        keyward_is_down: true.into(),
        ..KeywardInterceptor::default()
    })
    .await;
    assert_eq!((proxy.get("/readyz").await, proxy.get("/healthz").await), (503, 200));
    proxy.interceptor.keyward_is_down.store(false, SeqCst);
    eventually("it is ready", async || proxy.get("/readyz").await == 200).await;

    let (started, before) = (Instant::now(), proxy.interceptor.verifies.load(SeqCst));
    for _ in 0..5 {
        let probes = futures_util::future::join_all((0..20).map(|_| proxy.get("/readyz")));
        assert_eq!(probes.await, [200; 20]);
    }
    let calls = proxy.interceptor.verifies.load(SeqCst) - before;
    assert!(calls as u64 <= started.elapsed().as_secs() + 1, "{calls} calls");

    proxy.interceptor.refuses_credential.store(true, SeqCst);
    eventually("it is not ready", async || proxy.get("/readyz").await == 503).await;
    let log = proxy.stop(0).await;
    assert!(log.iter().all(|line| line["event"] == "problem"), "{log:?}");
    assert!(text(&log[0]["message"]).starts_with("Keyward is unavailable"));
    assert!(text(&log[log.len() - 1]["message"]).starts_with("Keyward rejected KEYWARD_API_KEY"));
}

#[tokio::test(flavor = "multi_thread")]
async fn each_request_logs_its_code_and_only_a_known_route() {
    let proxy = ProxyFixture::start(10_000).await;
    let logs = async |request: reqwest::RequestBuilder, expected: Value| {
        let before = proxy.log().len();
        if let Ok(reply) = request.send().await {
            reply.bytes().await.unwrap();
        }
        eventually("it is logged", async || proxy.log().len() > before).await;
        let line = &proxy.log()[before];
        assert_eq!(json!([line["status"], line["code"], line["route"]]), expected);
    };
    let chat = || proxy.request(CHAT, stream_request());
    let to = |model| proxy.request(CHAT, json!({"model": model}));

    logs(proxy.request(&format!("/v1/{}", proxy.key), ""), json!([404, "ROUTE_NOT_FOUND", null]))
        .await;
    logs(
        http_client().get(format!("{}/v1/models", proxy.url)),
        json!([401, "NOT_FOUND", "/v1/models"]),
    )
    .await;
    logs(to("lab/forbidden"), json!([403, "MODEL_NOT_ALLOWED", CHAT])).await;
    logs(to("lab/unserved"), json!([404, "MODEL_NOT_SERVED", CHAT])).await;
    logs(to("lab/unreachable"), json!([502, "UPSTREAM_FAILED", CHAT])).await;
    for (status, code) in [(200, "OK"), (400, "UPSTREAM_REFUSED"), (500, "UPSTREAM_FAILED")] {
        proxy.script(status, &[], &["{}"]);
        logs(chat(), json!([status, code, CHAT])).await;
    }
    proxy.stream(&[&text_event("Hi"), super::fixture::BREAK]);
    logs(chat(), json!([200, "UPSTREAM_FAILED", CHAT])).await;
    proxy.script(0, &[], &[]);
    logs(chat().timeout(Duration::from_secs(1)), json!([499, "CLIENT_GONE", CHAT])).await;
    proxy.dev.shell.run(&format!("group update {} --pause", proxy.dev.group)).exits(0);
    logs(chat(), json!([403, "DISABLED", CHAT])).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn metrics_count_calls_and_expose_no_customer_or_client_supplied_text() {
    let proxy = MonitoredProxy::start(KeywardInterceptor::default()).await;
    let key = proxy.create_customer_key("customer-41");
    assert_eq!(proxy.call(&key, MODEL).await, 200);
    assert_eq!(proxy.call(&key, "made-up").await, 403);
    assert_eq!(proxy.call("made-up-key-of-a-stranger", "made-up").await, 401);
    assert_eq!(proxy.get("/metrics").await, 404);
    for sample in [
        r#"calls_total{code="OK",model="lab/model"} 1"#,
        r#"calls_total{code="MODEL_NOT_ALLOWED",model=""} 1"#,
        r#"calls_total{code="NOT_FOUND",model=""} 1"#,
        r#"calls_total{code="ROUTE_NOT_FOUND",model=""} 1"#,
        r#"tokens_total{kind="input",model="lab/model"} 7"#,
        r#"tokens_total{kind="cache_write",model="lab/model"} 2"#,
        r#"tokens_total{kind="output",model="lab/model"} 5"#,
        "verdict_seconds_count 3",
        "first_byte_seconds_count 1",
        "open_calls 0",
        "reports_waiting 0",
        "reports_lost_total 0",
    ] {
        proxy.wait_for_metric(sample).await;
    }
    let page = proxy.metrics().await;
    assert!(!["made-up", "customer-41", &prefix(&key)].iter().any(|text| page.contains(text)));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_heartbeat_is_not_the_first_byte() {
    let proxy =
        ProxyFixture::with_flags(1000, &["--heartbeat", "0.01", "--metrics", "127.0.0.1:0"]).await;
    let first_bytes = async || {
        let page = http_client().get(text(&proxy.ready["metrics_url"])).send().await.unwrap();
        let page = page.text().await.unwrap();
        page.split("first_byte_seconds_count ").nth(1).unwrap().lines().next().unwrap().to_owned()
    };
    proxy.stream(&[WAIT, &text_event("Hi")]);
    let mut response = proxy.post(CHAT, stream_request()).await;
    assert!(response.chunk().await.unwrap().unwrap().starts_with(b": keep-alive"));
    assert_eq!(first_bytes().await, "0");
    proxy.upstream.resume.add_permits(1);
    response.text().await.unwrap();
    assert_eq!(first_bytes().await, "1");
}
