//! Starts the monitoring of `keyward proxy`: its log, its metrics and the startup readiness check.

use anyhow::{Context, Result};
use tokio::net::TcpListener;

use crate::client::Client;
use crate::proxy::server::readiness::{self, NotReady};
use crate::proxy::telemetry::{log, metrics};

#[derive(clap::Args)]
pub struct MonitoringArgs {
    /// Serve Prometheus /metrics on this address, such as 127.0.0.1:9788. It is unauthenticated
    #[arg(long, value_name = "ADDRESS")]
    metrics: Option<String>,
}

impl MonitoringArgs {
    /// Returns the metrics URL, if metrics are enabled.
    pub async fn start(&self, keyward: &Client) -> Result<Option<String>> {
        log::start().context("cannot start the log writer thread")?;
        match readiness::check(keyward).await {
            Ok(()) => {}
            Err(rejected @ NotReady::CredentialRejected(_)) => return Err(rejected.into()),
            // An outage is transient, and must not stop the proxy from restarting.
            Err(outage) => outage.log(),
        }
        let Some(address) = &self.metrics else { return Ok(None) };
        let listener = TcpListener::bind(address).await.with_context(|| {
            format!("cannot listen on {address} (choose another with --metrics)")
        })?;
        let url = format!("http://{}/metrics", listener.local_addr()?);
        metrics::serve(listener);
        Ok(Some(url))
    }
}
