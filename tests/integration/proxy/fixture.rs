//! The test fixture: a running proxy, a dev server behind a fault injector, and a mock upstream.

use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::{DefaultBodyLimit, State};
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use futures_util::{FutureExt, StreamExt, stream};
use tokio::sync::{Notify, RwLock, Semaphore};

use crate::support::*;

type Headers = Vec<(&'static str, &'static str)>;

pub const CHAT: &str = "/v1/chat/completions";
/// Special chunks in a script: wait for [`MockUpstream::resume`], or break the connection.
pub const WAIT: &str = "WAIT";
pub const BREAK: &str = "BREAK";

pub struct ReceivedRequest {
    pub target: String,
    pub headers: HeaderMap,
    pub body: String,
}

/// A model server that responds to each request with the most recent script.
pub struct MockUpstream {
    script: Mutex<(u16, Headers, Vec<String>)>,
    pub received: Mutex<Vec<ReceivedRequest>>,
    pub resume: Semaphore,
    /// Held by each call until it ends or is cancelled.
    pub open: Arc<()>,
}

async fn respond(
    State(upstream): State<Arc<MockUpstream>>,
    uri: Uri,
    headers: HeaderMap,
    body: String,
) -> Response {
    upstream.received.lock().unwrap().push(ReceivedRequest {
        target: uri.to_string(),
        headers,
        body,
    });
    let ((status, headers, chunks), open) =
        (upstream.script.lock().unwrap().clone(), upstream.open.clone());
    if status == 0 {
        std::future::pending::<()>().await;
    }
    let chunks = stream::iter(chunks).then(move |chunk| {
        let (upstream, _open) = (upstream.clone(), open.clone());
        async move {
            // Lets the previous chunk be sent separately.
            tokio::time::sleep(Duration::from_millis(2)).await;
            match chunk.as_str() {
                WAIT => Ok(upstream
                    .resume
                    .acquire()
                    .await
                    .map(|permit| permit.forget())
                    .map(|()| String::new())
                    .unwrap()),
                BREAK => Err(std::io::Error::other("scripted")),
                _ => Ok(chunk),
            }
        }
    });
    (
        StatusCode::from_u16(status).unwrap(),
        axum::response::AppendHeaders(headers),
        Body::from_stream(chunks),
    )
        .into_response()
}

/// Pairs of a text and its replacement.
pub type Rewrites = &'static [(&'static str, &'static str)];

/// Injects faults into Keyward's responses to the proxy.
#[derive(Default)]
pub struct KeywardFaults {
    /// Responses are delayed while this is write-locked.
    pub hold: RwLock<()>,
    pub arrived: Notify,
    /// This many responses are dropped, each by closing its connection.
    pub responses_to_drop: AtomicUsize,
    /// How many usage reports have failed because Keyward was down.
    pub failed_reports: AtomicUsize,
    /// Applied to each response's body.
    pub rewrite: Mutex<Rewrites>,
}

pub struct ProxyFixture {
    pub dev: DevServer,
    pub key: String,
    pub url: String,
    /// What the proxy printed at startup.
    pub ready: Value,
    pub upstream: Arc<MockUpstream>,
    pub keyward_is_down: Arc<AtomicBool>,
    pub keyward_faults: Arc<KeywardFaults>,
    pub process: KillOnDrop,
}

pub fn sse_event(value: Value) -> String {
    format!("data: {value}\n\n")
}

pub fn text_event(text: &str) -> String {
    sse_event(
        json!({"choices": [{"delta": {"content": text}, "finish_reason": null}], "usage": null}),
    )
}

/// The last events of a chat stream with 7 input tokens, 3 of them cached, and 5 output tokens.
pub fn final_events() -> String {
    let usage = json!({"prompt_tokens": 7, "completion_tokens": 5, "prompt_tokens_details": {"cached_tokens": 3}});
    sse_event(json!({"choices": [{"delta": {}, "finish_reason": "stop"}]}))
        + &sse_event(json!({"choices": [], "usage": usage}))
        + "data: [DONE]\n\n"
}

/// A streaming request that reserves 60 tokens: 10 for its prompt and 50 for output.
pub fn stream_request() -> Value {
    json!({"model": MODEL, "stream": true, "max_tokens": 50, "prompt": "x".repeat(40)})
}

pub async fn eventually(description: &str, condition: impl AsyncFn() -> bool) {
    for _ in 0..3000 {
        if condition().await {
            return;
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    panic!("timed out waiting until: {description}");
}

impl ProxyFixture {
    /// The key's group has `lab/model`, `lab/unreachable` and `lab/unserved`, each with this many tokens a day.
    pub async fn start(tokens: u64) -> Self {
        Self::with_flags(tokens, &[]).await
    }

    /// As [`ProxyFixture::start`], with more arguments for `keyward proxy`.
    pub async fn with_flags(tokens: u64, flags: &[&str]) -> Self {
        let dev = DevServer::start();
        let models = format!(
            "--model {MODEL} --model lab/unreachable --model lab/unserved --limit tokens/day={tokens}"
        );
        dev.shell.run(&format!("group update {} {models}", dev.group)).exits(0);
        let key = text(
            &dev.shell.run(&format!("key create --group {} --json", dev.group)).ok()["api_key"],
        );
        let (script, received, open) = Default::default();
        let upstream = Arc::new(MockUpstream { script, received, resume: Semaphore::new(0), open });
        let router = axum::Router::new().fallback(respond).layer(DefaultBodyLimit::disable());
        let served = format!("{MODEL}={}", serve(router.with_state(upstream.clone())).await);
        let closing_listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let unreachable =
            format!("lab/unreachable=http://{}", closing_listener.local_addr().unwrap());
        tokio::spawn(async move { while closing_listener.accept().await.is_ok() {} });

        let keyward_is_down = Arc::new(AtomicBool::new(false));
        let (down, keyward, http) = (keyward_is_down.clone(), dev.url.clone(), http_client());
        let keyward_faults = Arc::new(KeywardFaults::default());
        let faults = keyward_faults.clone();
        let interceptor = move |method: Method, uri: Uri, headers: HeaderMap, body: Bytes| async move {
            if down.load(SeqCst) {
                faults
                    .failed_reports
                    .fetch_add(usize::from(uri.path().ends_with("/usage")), SeqCst);
                return broken_response();
            }
            let reply = http
                .request(method, format!("{keyward}{uri}"))
                .headers(headers)
                .body(body)
                .send()
                .await
                .unwrap();
            faults.arrived.notify_one();
            if faults.responses_to_drop.load(SeqCst) > 0 {
                faults.responses_to_drop.fetch_sub(1, SeqCst);
                std::panic::resume_unwind(Box::new("the connection's task ends"));
            }
            drop(faults.hold.read().await);
            let (status, body) = (reply.status(), reply.text().await.unwrap());
            let rewrites = *faults.rewrite.lock().unwrap();
            (status, rewrites.iter().fold(body, |body, (from, to)| body.replace(from, to)))
                .into_response()
        };
        let interceptor = serve(axum::Router::new().fallback(interceptor)).await;
        let shell = dev.shell.with([
            ("KEYWARD_URL", interceptor.as_str()),
            ("KEYWARD_UPSTREAM_KEY", "upstream-secret"),
        ]);
        let mut command = shell.command(&[
            "proxy",
            "--json",
            "--listen",
            "127.0.0.1:0",
            "--upstream",
            &served,
            "--upstream",
            &unreachable,
        ]);
        command.args(flags);
        let log = std::fs::File::create(shell.path("proxy.log")).unwrap();
        let mut process = KillOnDrop(command.stdout(Stdio::piped()).stderr(log).spawn().unwrap());
        let ready =
            BufReader::new(process.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
        let ready: Value = serde_json::from_str(&ready).unwrap();
        let url = text(&ready["url"]);
        // Discards the notification from the proxy's startup readiness check.
        keyward_faults.arrived.notified().now_or_never();
        Self { dev, key, url, ready, upstream, keyward_is_down, keyward_faults, process }
    }

    /// Sets the upstream's response. With status 0 it never responds.
    pub fn script(&self, status: u16, headers: &[(&'static str, &'static str)], chunks: &[&str]) {
        *self.upstream.script.lock().unwrap() =
            (status, headers.into(), chunks.iter().map(|chunk| chunk.to_string()).collect());
    }

    pub fn stream(&self, chunks: &[&str]) {
        self.script(200, &[("content-type", "text/event-stream; charset=utf-8")], chunks);
    }

    pub fn request(&self, path: &str, body: impl ToString) -> reqwest::RequestBuilder {
        http_client()
            .post(format!("{}{path}", self.url))
            .bearer_auth(&self.key)
            .body(body.to_string())
    }

    pub async fn post(&self, path: &str, body: impl ToString) -> reqwest::Response {
        self.request(path, body).send().await.unwrap()
    }

    /// The complete log lines so far. Asserts that they contain no key and no prompt.
    pub fn log(&self) -> Vec<Value> {
        let log = std::fs::read_to_string(self.dev.shell.path("proxy.log")).unwrap();
        assert!(
            !log.contains(&self.key) && !log.contains("xxxx") && !log.contains("secret"),
            "{log}"
        );
        log.split_inclusive('\n')
            .filter(|line| line.ends_with('\n'))
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }

    /// The status, the input, cached and output tokens, and whether they are estimated.
    pub async fn logged_charge(&self, call: usize) -> Value {
        eventually("the call is logged", async || self.log().len() > call).await;
        let line = &self.log()[call];
        ["status", "input_tokens", "cached_tokens", "output_tokens", "estimated"]
            .iter()
            .map(|name| line[name].clone())
            .collect()
    }

    pub fn used(&self, slug: &str) -> u64 {
        let usage = self.dev.shell.run(&format!("group usage {} --json", self.dev.group)).ok();
        usage["usage"][slug][0]["current_usage"].as_u64().unwrap_or(0)
    }

    pub async fn wait_for_usage(&self, tokens: u64) {
        eventually(&format!("{tokens} tokens are counted"), async || self.used(MODEL) == tokens)
            .await;
    }
}
