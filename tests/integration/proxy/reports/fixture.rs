//! A dev server behind an interceptor, and a model server, which outlive any number of proxies.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use reqwest::Method;
use time::{Duration, OffsetDateTime};

use super::interceptor::Interceptor;
use super::model_server::{INPUT_TOKENS, ModelServer};
use super::process::{Customer, Proxy};
use crate::proxy::fixture::eventually;
use crate::support::*;

pub const SPOOL: &str = "--spool spool";
/// Shortens a stopping proxy's wait for a delivery to one second at most.
pub const SHORT_WAIT: &str = "--minute 2";

/// The sum of a key's daily totals.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Billed {
    pub requests: u64,
    pub estimated: u64,
    pub input: u64,
    pub output: u64,
}

impl Billed {
    /// One call whose count the proxy never saw.
    pub const ESTIMATE: Self = Self { requests: 1, estimated: 1, input: 5, output: 3 };

    /// Calls that are billed with the server's count.
    pub fn exactly(requests: u64, output: u64) -> Self {
        Self { requests, estimated: 0, input: requests * INPUT_TOKENS, output }
    }

    /// The calls that [`Proxy::serve`] makes.
    pub fn served(calls: u64) -> Self {
        Self::exactly(calls, calls * 100)
    }

    pub fn plus(self, other: Self) -> Self {
        Self {
            requests: self.requests + other.requests,
            estimated: self.estimated + other.estimated,
            input: self.input + other.input,
            output: self.output + other.output,
        }
    }
}

pub struct Fixture {
    pub dev: DevServer,
    pub interceptor: Arc<Interceptor>,
    pub model_server: ModelServer,
    /// The environment of the next proxy.
    pub shell: Shell,
    http: reqwest::Client,
}

impl Fixture {
    pub async fn start() -> Self {
        let dev = DevServer::start();
        let (interceptor, url) = Interceptor::start(&dev.url).await;
        let shell = dev.shell.with([("KEYWARD_URL", url)]);
        Self {
            dev,
            interceptor,
            model_server: ModelServer::start().await,
            shell,
            http: http_client(),
        }
    }

    pub fn proxy_command(&self, flags: &[&str]) -> String {
        let (any, upstream, flags) = ("127.0.0.1:0", &self.model_server.url, flags.join(" "));
        let line =
            format!("proxy --json --listen {any} --metrics {any} --upstream {upstream} {flags}");
        line.trim_end().to_owned()
    }

    pub fn proxy(&self, flags: &[&str]) -> Proxy {
        let line = self.proxy_command(flags);
        Proxy::spawn(&self.shell.command(&line.split(' ').collect::<Vec<_>>()))
    }

    /// Calls Keyward directly, and expects a success.
    pub async fn api(&self, method: Method, path: &str, body: &Value) -> Value {
        let mut request = self.http.request(method, format!("{}/v1/gateway/{path}", self.dev.url));
        if !body.is_null() {
            request = request.body(body.to_string());
        }
        let response = request.bearer_auth(text(&self.dev.ready["api_key"])).send().await.unwrap();
        let (status, body) = (response.status(), response.text().await.unwrap());
        assert!(status.is_success(), "{status} {body}");
        serde_json::from_str(&body).unwrap()
    }

    async fn create_group(&self, name: &str, flags: &str) -> Customer {
        let models = format!("--model {MODEL} --limit tokens/day=1000000000");
        let group =
            self.dev.shell.run(&format!("group create {name} {models} {flags} --json")).ok();
        self.new_key(&text(&group["id"])).await
    }

    /// A key in a new root group, which has a cascading limit that no test reaches.
    pub async fn customer(&self, name: &str) -> Customer {
        self.create_group(name, "--mode cascading").await
    }

    /// A key in each of `count` new children of the customer's group.
    pub async fn children(&self, parent: &Customer, count: usize) -> Vec<Customer> {
        let (mut children, flags) = (Vec::new(), format!("--parent {}", parent.group));
        for number in 0..count {
            children.push(self.create_group(&format!("child-{number}"), &flags).await);
        }
        children
    }

    pub async fn new_key(&self, group: &str) -> Customer {
        let key = self.api(Method::POST, &format!("groups/{group}/api_keys"), &json!({})).await;
        Customer {
            group: group.to_owned(),
            key: text(&key["api_key"]),
            prefix: text(&key["prefix"]),
        }
    }

    /// The daily totals, by prefix.
    pub async fn ledger(&self) -> HashMap<String, Billed> {
        let today = OffsetDateTime::now_utc().date();
        let (start, end) = (today - Duration::days(1), today + Duration::days(2));
        let first = format!("usage/daily?start_date={start}&end_date={end}&limit=1000");
        let (mut ledger, mut path) = (HashMap::<String, Billed>::new(), first.clone());
        loop {
            let page = self.api(Method::GET, &path, &Value::Null).await;
            for row in page["items"].as_array().unwrap() {
                let [requests, estimated, input, output] =
                    ["requests", "estimated_requests", "input_tokens", "output_tokens"]
                        .map(|name| row[name].as_u64().unwrap());
                let billed = ledger.entry(text(&row["prefix"])).or_default();
                *billed = billed.plus(Billed { requests, estimated, input, output });
            }
            if page["pagination"]["has_more"] == false {
                return ledger;
            }
            path = format!("{first}&cursor={}", text(&page["pagination"]["cursor"]));
        }
    }

    pub async fn billed(&self, customer: &Customer) -> Billed {
        self.ledger().await.remove(&customer.prefix).unwrap_or_default()
    }

    pub async fn wait_until_billed(&self, customer: &Customer, expected: Billed) {
        eventually(&format!("{expected:?}"), async || {
            self.billed(customer).await.requests >= expected.requests
        })
        .await;
        assert_eq!(self.billed(customer).await, expected);
    }

    /// The tokens that count against the daily limit of the customer's group.
    pub fn used(&self, customer: &Customer) -> u64 {
        let usage = self.dev.shell.run(&format!("group usage {} --json", customer.group)).ok();
        usage["usage"][MODEL][0]["current_usage"].as_u64().unwrap_or(0)
    }

    /// Sends the report in a `report_lost` line again, as an operator would.
    pub async fn resend(&self, lost: &Value) {
        self.api(Method::POST, "usage", &lost["report"]).await;
    }

    pub fn spool_file(&self, name: &str) -> PathBuf {
        self.shell.path("spool").join(name)
    }

    pub fn spool_files(&self) -> Vec<String> {
        let entries = std::fs::read_dir(self.shell.path("spool")).unwrap();
        entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
    }

    pub fn spool_contains(&self, text: &str) -> bool {
        self.spool_files().iter().any(|name| {
            let bytes = std::fs::read(self.spool_file(name)).unwrap();
            memchr::memmem::find(&bytes, text.as_bytes()).is_some()
        })
    }
}
