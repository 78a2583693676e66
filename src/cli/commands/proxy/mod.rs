//! `keyward proxy`: parses the flags into a [`ProxyConfig`] and runs the server.

mod monitoring;

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use axum::http::HeaderValue;
use reqwest::Url;
use serde_json::json;

use self::monitoring::MonitoringArgs;
use crate::cli::output::{AlreadyLogged, Output};
use crate::cli::usage_error::UsageError;
use crate::cli::{connect, input, signal};
use crate::proxy::config::{ClientTimeouts, ProxyConfig};
use crate::proxy::metering::outbox::{Outbox, OutboxConfig};
use crate::proxy::overload::Overload;
use crate::proxy::request::RequestRules;
use crate::proxy::server::{listener, serve};
use crate::proxy::telemetry::log::LogEvent;
use crate::proxy::upstream::client::{Upstream, UpstreamClient};
use crate::proxy::upstream::headers;
use crate::proxy::upstream::isolation::IsolationPolicy;

const AFTER_HELP: &str = "\
Environment:
  KEYWARD_URL           The URL of the Keyward API
  KEYWARD_API_KEY       A credential with the verify scope
  KEYWARD_UPSTREAM_KEY  Sent to the model servers instead of the customer's key, if they need one

Examples:
  keyward proxy --upstream http://127.0.0.1:8000
  keyward proxy --listen 0.0.0.0:8788 --upstream big=http://127.0.0.1:8000 --upstream small=http://127.0.0.1:8001";

/// Verify keys and meter tokens in front of an OpenAI- or Anthropic-compatible model server
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// A model server's root URL, or a base URL that ends in a version such as /v1. With SLUG= it
    /// serves that model; without, all other models. May be repeated
    #[arg(long, value_name = "[SLUG=]URL", required = true, num_args = 1..)]
    upstream: Vec<String>,
    /// The address to listen on. Port 0 picks a free port
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8788")]
    listen: String,
    /// The maximum output tokens to reserve per answer, even if the request asks for more
    #[arg(long, value_name = "TOKENS", default_value_t = 1024)]
    reserve_output: u64,
    /// Forward a field or header that would otherwise be rejected or stripped. May be repeated
    #[arg(long, value_name = "NAME", value_parser = parse_pass_name)]
    pass: Vec<String>,
    /// Isolate customers from each other: forward only allowlisted headers, give each group its own
    /// prompt cache, and reject requests that refer to state stored on the server
    #[arg(long)]
    isolate: bool,
    /// Allow web pages on this origin to call the proxy, such as https://app.example.com, or * for
    /// any. May be repeated
    #[arg(long, value_name = "ORIGIN", value_parser = parse_origin)]
    cors_origin: Vec<HeaderValue>,
    /// Send a keep-alive comment on a stream that has been idle for this long
    #[arg(long, value_name = "SECONDS", value_parser = parse_positive_seconds)]
    heartbeat: Option<Duration>,
    /// Abort calls that are still open this long after SIGTERM. By default all calls may finish
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds)]
    drain_timeout: Option<Duration>,
    /// Keep undelivered usage reports in this folder, so that they survive a restart or a crash. Each
    /// proxy needs its own
    #[arg(long, value_name = "DIR")]
    spool: Option<PathBuf>,
    /// How many verifies a second may fail for keys that this proxy has not seen valid. Past that,
    /// such keys get 503
    #[arg(long, value_name = "N", default_value = "50")]
    max_unknown_keys: NonZeroUsize,
    /// How many calls one group may have open on this proxy. Further calls get 429 [default: no limit]
    #[arg(long, value_name = "N")]
    max_concurrent_per_group: Option<NonZeroUsize>,
    /// For tests: how many undelivered reports fill the backlog.
    #[cfg_attr(feature = "harness", arg(long, hide = true))]
    #[cfg_attr(not(feature = "harness"), arg(skip))]
    max_backlog: Option<usize>,
    /// For tests: the length of a minute in the write, idle and flush timeouts, which shortens them.
    #[cfg_attr(feature = "harness", arg(long, hide = true, value_parser = parse_seconds))]
    #[cfg_attr(not(feature = "harness"), arg(skip))]
    minute: Option<Duration>,
    /// Use less CPU per call, but at most one core
    #[arg(long)]
    pub single_thread: bool,
    #[command(flatten)]
    monitoring: MonitoringArgs,
}

impl Args {
    fn scaled(&self, timeout: Duration) -> Duration {
        self.minute.map_or(timeout, |minute| minute.mul_f64(timeout.as_secs_f64() / 60.0))
    }

    fn timeouts(&self) -> ClientTimeouts {
        let ClientTimeouts { write, idle, .. } = ClientTimeouts::default();
        ClientTimeouts {
            write: self.scaled(write),
            idle: self.scaled(idle),
            drain: self.drain_timeout,
        }
    }

    fn outbox_config(&self) -> OutboxConfig {
        let default = OutboxConfig::default();
        OutboxConfig {
            spool: self.spool.clone(),
            max_backlog: self.max_backlog.unwrap_or(default.max_backlog),
            flush_timeout: self.scaled(default.flush_timeout),
            spooled_flush_timeout: self.scaled(default.spooled_flush_timeout),
        }
    }
}

fn parse_pass_name(name: &str) -> Result<String, &'static str> {
    let is_name_byte = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    if name.is_empty() || !name.bytes().all(is_name_byte) {
        Err("expected the full name of one field or header; repeat --pass for more")
    } else if headers::is_reserved(name) {
        Err("this header carries a key or is managed by the proxy, so it is never forwarded")
    } else {
        Ok(name.to_owned())
    }
}

/// Origins are compared byte for byte, so this normalises one to the form that browsers send.
fn parse_origin(text: &str) -> Result<HeaderValue, &'static str> {
    if text == "*" {
        return Ok(HeaderValue::from_static("*"));
    }
    Url::parse(text)
        .ok()
        .filter(|url| url.has_host() && ["", "/"].contains(&url.path()))
        .filter(|_| !text.contains(['*', '@', '?', '#', ',']))
        .and_then(|url| format!("{}://{}", url.scheme(), url.authority()).try_into().ok())
        .ok_or("expected one origin with no path or wildcard, such as https://app.example.com, or * alone")
}

fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.0..=86_400.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected a number of seconds from 0 to 86400")
}

fn parse_positive_seconds(text: &str) -> Result<Duration, &'static str> {
    let time = Some(parse_seconds(text)?).filter(|time| *time >= Duration::from_millis(10));
    time.ok_or("expected at least 0.01 seconds; omit the flag to disable heartbeats")
}

pub async fn run(args: Args, out: &Output) -> Result<()> {
    let mut servers: Vec<Upstream> = Vec::new();
    for text in &args.upstream {
        // clap would quote the value, and a URL may hold a password.
        let server =
            Upstream::parse(text).map_err(|advice| UsageError(format!("--upstream: {advice}")))?;
        let is_new = servers.iter().all(|earlier| earlier.slug != server.slug);
        ensure!(
            is_new,
            UsageError(
                "--upstream: duplicate upstream; give at most one per slug and one without a slug"
                    .to_owned()
            )
        );
        servers.push(server);
    }
    let key = std::env::var("KEYWARD_UPSTREAM_KEY").unwrap_or_default();
    let upstreams = UpstreamClient::new(servers, Some(key.trim()).filter(|key| !key.is_empty()))?;
    let keyward = connect::client()?;
    let mut isolation = IsolationPolicy::allowing(&args.pass);
    if args.isolate {
        isolation = isolation
            .isolated(&input::required_env("KEYWARD_API_KEY", "a workspace credential")?)?;
    }
    let rules = RequestRules { reserve_output: args.reserve_output, isolation };
    // Each open call uses two sockets, and many systems default to 1,024 file descriptors.
    rlimit::increase_nofile_limit(u64::MAX).ok();

    let metrics_url = args.monitoring.start(&keyward).await?;
    let outbox = Outbox::start(keyward, args.outbox_config())?;
    let listener = listener::bind(&args.listen).await.with_context(|| {
        format!("cannot listen on {} (choose another with --listen)", args.listen)
    })?;
    let signal = signal::shutdown_listener()?;
    let url = format!("http://{}", listener.local_addr()?);
    out.print(
        &json!({ "url": url, "metrics_url": metrics_url }),
        [format!("Proxying at {url}. Use {url}/v1 as the base URL in OpenAI's SDKs")]
            .into_iter()
            .chain(metrics_url.iter().map(|url| format!("Metrics at {url}"))),
    )?;
    let max_concurrent = args.max_concurrent_per_group.map(NonZeroUsize::get);
    let config = ProxyConfig {
        outbox,
        overload: Arc::new(Overload::new(args.max_unknown_keys.get(), max_concurrent)),
        upstreams,
        rules,
        timeouts: args.timeouts(),
        cors_origins: args.cors_origin,
        heartbeat: args.heartbeat,
    };
    let lost = serve(listener, config, signal).await;
    if lost > 0 {
        let message = &format!("{lost} usage reports were lost during shutdown: see report_lost");
        LogEvent::Problem { message }.write();
        return Err(AlreadyLogged.into());
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn origin_is_normalised_to_the_form_browsers_send() {
        for (given, sent) in [
            ("HTTPS://App.Example.com:443/", "https://app.example.com"),
            ("http://[::1]:5173", "http://[::1]:5173"),
            ("https://bücher.example", "https://xn--bcher-kva.example"),
            ("tauri://localhost", "tauri://localhost"),
        ] {
            assert_eq!(parse_origin(given).unwrap(), sent);
        }
    }

    #[test]
    fn origin_that_no_browser_would_send_is_rejected() {
        for given in [
            "",
            "null",
            "example.com",
            "localhost:5173",
            "https://*.example.com",
            "https://example.com/app",
            "https://a.example,b.example",
        ] {
            assert!(parse_origin(given).is_err(), "{given}");
        }
    }
}
