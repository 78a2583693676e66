//! One run of `keyward proxy`: calls to it, signals, and its log and metrics.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

use super::model_server::Call;
use crate::proxy::fixture::{CHAT, eventually};
use crate::support::*;

pub struct Customer {
    pub group: String,
    pub key: String,
    pub prefix: String,
}

impl Customer {
    /// The end of the key, which is no part of its prefix.
    pub fn secret(&self) -> &str {
        &self.key[self.key.len() - 16..]
    }
}

pub struct Proxy {
    process: Mutex<KillOnDrop>,
    pub url: String,
    metrics_url: String,
    http: reqwest::Client,
    /// Read from a pipe, since a file size limit would also apply to a log file.
    log: Arc<Mutex<Vec<String>>>,
    log_reader: JoinHandle<()>,
}

impl Proxy {
    /// Runs the command with SIGXFSZ ignored, so that a file size limit acts like a full disk.
    pub fn spawn(command: &Command) -> Self {
        let mut child = isolated_command("/bin/sh")
            .args(["-c", r#"trap '' XFSZ; exec "$0" "$@""#, CLI])
            .args(command.get_args())
            .envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))))
            .current_dir(command.get_current_dir().unwrap())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .map(KillOnDrop)
            .unwrap();
        let (stdout, stderr) = (child.0.stdout.take().unwrap(), child.0.stderr.take().unwrap());
        let log = Arc::new(Mutex::new(Vec::new()));
        let lines = log.clone();
        let log_reader = std::thread::spawn(move || {
            for line in BufReader::new(stderr).lines() {
                lines.lock().unwrap().push(line.unwrap());
            }
        });
        let Some(ready) = BufReader::new(stdout).lines().next() else {
            log_reader.join().unwrap();
            panic!("the proxy did not start: {log:?}");
        };
        let ready: Value = serde_json::from_str(&ready.unwrap()).unwrap();
        // Without a pool, no call can race the proxy's closing of an idle connection.
        let http =
            reqwest::Client::builder().no_proxy().tls_certs_only([]).pool_max_idle_per_host(0);
        Self {
            process: Mutex::new(child),
            url: text(&ready["url"]),
            metrics_url: text(&ready["metrics_url"]),
            http: http.build().unwrap(),
            log,
            log_reader,
        }
    }

    pub fn request(&self, customer: &Customer, call: Call) -> reqwest::RequestBuilder {
        let request = self.http.post(format!("{}{CHAT}", self.url));
        call.add_to(request.bearer_auth(&customer.key))
    }

    /// Makes a call and reads its entire answer. For a 503, returns the error's code.
    pub async fn try_call(&self, customer: &Customer, call: Call) -> Result<(), String> {
        let response = self.request(customer, call).send().await.unwrap();
        let (status, headers) = (response.status(), response.headers().clone());
        let body = response.text().await.unwrap();
        if status == 503 {
            assert!(headers.contains_key("retry-after"), "{body}");
            return Err(text(&serde_json::from_str::<Value>(&body).unwrap()["error"]["code"]));
        }
        assert!(status == 200 && call.is_complete(&body), "{status} {body}");
        Ok(())
    }

    /// Makes this many streamed calls of 100 output tokens each.
    pub async fn serve(&self, customer: &Customer, calls: u64) {
        for _ in 0..calls {
            self.try_call(customer, Call::streamed(100)).await.unwrap();
        }
    }

    /// Starts a call, and returns once the client has received `marker`.
    pub async fn open(&self, customer: &Customer, call: Call, marker: &str) -> reqwest::Response {
        let mut response = self.request(customer, call).send().await.unwrap();
        let mut received = String::new();
        while !received.contains(marker) {
            let chunk = response.chunk().await.unwrap().expect("the marker is in the response");
            received += str::from_utf8(&chunk).unwrap();
        }
        response
    }

    /// The log so far, without a line that SIGKILL has cut short.
    pub fn events(&self, event: &str) -> Vec<Value> {
        let log = self.log.lock().unwrap();
        let lines = log.iter().filter_map(|line| serde_json::from_str::<Value>(line).ok());
        lines.filter(|line| line["event"] == event).collect()
    }

    pub async fn wait_for_events(&self, event: &str, count: usize) -> Vec<Value> {
        eventually(&format!("{event} is logged"), async || self.events(event).len() >= count).await;
        self.events(event)
    }

    pub async fn wait_for_metric(&self, sample: &str) {
        let line = format!("keyward_proxy_{sample}");
        eventually(&line, async || {
            let metrics = self.http.get(&self.metrics_url).send().await.unwrap();
            metrics.text().await.unwrap().lines().any(|each| each == line)
        })
        .await;
    }

    pub async fn wait_for_backlog(&self, reports: u64) {
        self.wait_for_metric(&format!("reports_waiting {reports}")).await;
    }

    pub fn pid(&self) -> String {
        self.process.lock().unwrap().0.id().to_string()
    }

    /// While the disk is full, every write to a file fails.
    #[cfg(target_os = "linux")]
    pub fn set_disk_full(&self, is_full: bool) {
        let limit = if is_full { "--fsize=0:" } else { "--fsize=unlimited:" };
        assert!(
            Command::new("prlimit").args(["--pid", &self.pid(), limit]).status().unwrap().success()
        );
    }

    /// Sends SIGKILL, and returns once the process has ended.
    pub fn kill(&self) {
        let mut process = self.process.lock().unwrap();
        process.0.kill().unwrap();
        process.0.wait().unwrap();
    }

    /// Sends SIGTERM, and returns once the proxy has stopped listening.
    pub async fn terminate(&self) {
        let status = Command::new("sh").args(["-c", "kill -TERM $0", &self.pid()]).status();
        assert!(status.unwrap().success());
        let address = self.url.replace("http://", "");
        eventually("it stops listening", async || {
            tokio::net::TcpStream::connect(&address).await.is_err()
        })
        .await;
    }

    /// Waits for the exit and the end of the log. There is no code after SIGKILL.
    pub async fn exit_code(&self) -> Option<i32> {
        eventually("the proxy exits", async || self.log_reader.is_finished()).await;
        self.process.lock().unwrap().0.wait().unwrap().code()
    }

    pub async fn stop(&self) -> Option<i32> {
        self.terminate().await;
        self.exit_code().await
    }
}
