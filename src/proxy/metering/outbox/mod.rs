//! An in-memory outbox of usage reports. It delivers them in the background, retrying transient
//! failures with backoff, so that a report never delays or fails a response.

mod bulkhead;

use std::sync::Arc;
use std::time::{Duration, Instant};

use secrecy::SecretString;
use tokio::runtime::Handle;

use self::bulkhead::{Bulkhead, QueueSlot};
use crate::client::Client;
use crate::domain::backoff;
use crate::domain::usage::TokenUsage;
use crate::proxy::telemetry::log::{CallIdentity, LogEvent};
use crate::proxy::telemetry::metrics::METRICS;
use crate::wire::usage::UsageReport;

const RETRY_TIMEOUT: Duration = Duration::from_secs(15 * 60);
const INITIAL_DELAY: Duration = Duration::from_millis(100);
const MAX_DELAY: Duration = Duration::from_secs(4);

/// A usage report awaiting delivery.
///
/// A report can be lost in many ways, including the proxy's exit, and every loss must be logged. So
/// it logs itself as lost on drop, unless a successful delivery has cleared `cause`.
pub struct PendingReport {
    identity: CallIdentity,
    key: SecretString,
    reservation: Option<String>,
    tokens: TokenUsage,
    cause: Option<String>,
}

impl PendingReport {
    pub fn new(
        identity: CallIdentity,
        key: SecretString,
        reservation: Option<String>,
        tokens: TokenUsage,
    ) -> Self {
        METRICS.reports_waiting.inc();
        Self {
            identity,
            key,
            reservation,
            tokens,
            cause: Some("the proxy shut down before the report was delivered".to_owned()),
        }
    }
}

impl Drop for PendingReport {
    fn drop(&mut self) {
        METRICS.reports_waiting.dec();
        if let Some(cause) = &self.cause {
            METRICS.reports_lost.inc();
            LogEvent::ReportLost { identity: &self.identity, tokens: self.tokens.total(), cause }
                .write();
        }
    }
}

/// Queues and delivers usage reports. Admission and readiness share its Keyward client.
pub struct Outbox {
    pub keyward: Client,
    /// Tasks are spawned from destructors, which may run outside the runtime while it shuts down.
    pub runtime: Handle,
    bulkhead: Arc<Bulkhead>,
}

impl Outbox {
    pub fn new(keyward: Client) -> Arc<Self> {
        Arc::new(Self { keyward, runtime: Handle::current(), bulkhead: Bulkhead::new() })
    }

    pub fn queue(self: &Arc<Self>, mut report: PendingReport) {
        let group = report.identity.group_id.as_ref().map_or("", |id| id.as_str());
        let Some(slot) = self.bulkhead.try_acquire(group) else {
            return report.cause = Some("the report queue is full".to_owned());
        };
        let outbox = self.clone();
        self.runtime.spawn(async move {
            outbox.deliver(report, &slot).await;
        });
    }

    /// A report that appears to fail may have been recorded. Retrying is safe, because Keyward
    /// deduplicates reports by their reservation.
    async fn deliver(&self, mut report: PendingReport, slot: &QueueSlot) {
        let started = Instant::now();
        for delay in backoff::delays(INITIAL_DELAY, MAX_DELAY) {
            let permits = slot.acquire_send_permits().await;
            let Some(prefix) = &report.identity.prefix else { return };
            let body = UsageReport::new(
                Some(report.key.clone()),
                prefix,
                report.identity.model.clone().unwrap_or_default(),
                report.identity.request_id.clone(),
                report.reservation.clone(),
                report.tokens,
            );
            let Err(error) = self.keyward.report(&body).await else {
                return report.cause = None;
            };
            drop((permits, body));
            report.cause = Some(error.to_string());
            if !error.is_transient() || started.elapsed() > RETRY_TIMEOUT {
                return;
            }
            tokio::time::sleep(delay).await;
        }
    }

    pub async fn wait_until_empty(&self) {
        self.bulkhead.wait_until_empty().await;
    }
}
