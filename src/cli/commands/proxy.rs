//! `keyward proxy`.

use anyhow::{Context, Result, ensure};
use serde_json::json;
use tokio::net::{TcpListener, TcpSocket};

use super::proxy_watch::WatchArgs;
use crate::cli::output::Output;
use crate::cli::usage_error::UsageError;
use crate::cli::{connect, input, signal};
use crate::proxy::config::Timing;
use crate::proxy::request::Rules;
use crate::proxy::server::cors::{Cors, CorsArgs};
use crate::proxy::server::serve;
use crate::proxy::upstream::client::{Upstream, Upstreams};
use crate::proxy::upstream::headers;
use crate::proxy::upstream::isolation::Sharing;

const AFTER_HELP: &str = "\
Environment:
  KEYWARD_URL           The API
  KEYWARD_API_KEY       A credential with the verify scope
  KEYWARD_UPSTREAM_KEY  Sent to the model servers in place of the customer's key, if they need one

Examples:
  keyward proxy --upstream http://127.0.0.1:8000
  keyward proxy --listen 0.0.0.0:8788 --upstream big=http://127.0.0.1:8000 --upstream small=http://127.0.0.1:8001";

/// Check keys and count tokens before an OpenAI- or Anthropic-compatible model server
#[derive(clap::Args)]
#[command(after_help = AFTER_HELP)]
pub struct Args {
    /// A model server's root, or a base URL that ends in a version such as /v1: for one slug, or for
    /// all others. May be repeated
    #[arg(long, value_name = "[SLUG=]URL", required = true, num_args = 1..)]
    upstream: Vec<String>,
    /// Port 0 picks a free one
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8788")]
    listen: String,
    /// The most output to reserve for one answer, however high a maximum the call states
    #[arg(long, value_name = "TOKENS", default_value_t = 1024)]
    reserve_output: u64,
    /// Let through a field or header that would be refused or left out. May be repeated
    #[arg(long, value_name = "NAME", value_parser = passable)]
    pass: Vec<String>,
    /// For customers who must not learn of each other: pass only harmless headers, give each group
    /// its own prompt cache, and refuse calls that name something stored on the server
    #[arg(long)]
    isolate: bool,
    #[command(flatten)]
    cors: CorsArgs,
    #[command(flatten)]
    timing: Timing,
    /// Take less CPU for each call, but use at most one core
    #[arg(long)]
    pub single_thread: bool,
    #[command(flatten)]
    watch: WatchArgs,
}

fn passable(name: &str) -> Result<String, &'static str> {
    let is_in_name = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    if name.is_empty() || !name.bytes().all(is_in_name) {
        Err("give the whole name of one field or header, and repeat --pass for more")
    } else if headers::is_reserved(name) {
        Err("that header holds a key or is the proxy's own, so it never passes")
    } else {
        Ok(name.to_owned())
    }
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
                "--upstream: each slug can have one server, and one can serve the rest".to_owned()
            )
        );
        servers.push(server);
    }
    let key = std::env::var("KEYWARD_UPSTREAM_KEY").unwrap_or_default();
    let upstreams = Upstreams::new(servers, Some(key.trim()).filter(|key| !key.is_empty()))?;
    let keyward = connect::client()?;
    let mut sharing = Sharing::passing(&args.pass);
    if args.isolate {
        sharing =
            sharing.isolated(&input::variable("KEYWARD_API_KEY", "a workspace credential")?)?;
    }
    let rules = Rules { reserve_output: args.reserve_output, sharing };
    // Each open call takes two sockets, and many systems allow 1,024 unless asked.
    rlimit::increase_nofile_limit(u64::MAX).ok();

    let metrics_url = args.watch.start(&keyward).await?;
    let listener = listen(&args.listen).await.with_context(|| {
        format!("cannot listen on {} (choose another with --listen)", args.listen)
    })?;
    let signal = signal::stop()?;
    let url = format!("http://{}", listener.local_addr()?);
    out.show(
        &json!({ "url": url, "metrics_url": metrics_url }),
        [format!("Proxying at {url}. Give OpenAI's SDKs the base URL {url}/v1")]
            .into_iter()
            .chain(metrics_url.iter().map(|url| format!("Metrics at {url}"))),
    )?;
    serve(listener, keyward, upstreams, rules, Cors::new(args.cors), args.timing, signal).await;
    Ok(())
}

async fn listen(address: &str) -> Result<TcpListener> {
    let address = tokio::net::lookup_host(address).await?.next().context("it names no address")?;
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    // The default backlog of 128 would make a burst of clients wait a second to try again.
    Ok(socket.listen(4096)?)
}
