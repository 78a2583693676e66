//! Settles calls in the background, so that a report never delays or fails an answer.

use std::sync::Arc;
use std::time::{Duration, Instant};

use secrecy::SecretString;
use tokio::runtime::Handle;

use super::bill::Tokens;
use super::bulkhead::{Place, Places};
use crate::client::Client;
use crate::domain::backoff;
use crate::proxy::telemetry::log::{Line, Subject};
use crate::proxy::telemetry::metrics::METRICS;
use crate::wire::usage::UsageReport;

const PATIENCE: Duration = Duration::from_secs(15 * 60);
const INITIAL_DELAY: Duration = Duration::from_millis(100);
const MAX_DELAY: Duration = Duration::from_secs(4);

/// A report can be lost in many ways, even by the proxy's exit, and each loss has to be logged. So
/// a report logs itself as lost when it is dropped, unless its delivery has cleared `cause`.
pub struct Report {
    subject: Subject,
    key: SecretString,
    reservation: Option<String>,
    tokens: Tokens,
    cause: Option<String>,
}

impl Report {
    pub fn new(
        subject: Subject,
        key: SecretString,
        reservation: Option<String>,
        tokens: Tokens,
    ) -> Self {
        METRICS.reports_waiting.inc();
        Self {
            subject,
            key,
            reservation,
            tokens,
            cause: Some("the proxy stopped first".to_owned()),
        }
    }
}

impl Drop for Report {
    fn drop(&mut self) {
        METRICS.reports_waiting.dec();
        if let Some(cause) = &self.cause {
            METRICS.reports_lost.inc();
            Line::ReportLost { subject: &self.subject, tokens: self.tokens.total(), cause }.write();
        }
    }
}

pub struct Reports {
    pub keyward: Client,
    /// Tasks are started from destructors, which may run outside the runtime while it shuts down.
    pub runtime: Handle,
    places: Arc<Places>,
}

impl Reports {
    pub fn new(keyward: Client) -> Arc<Self> {
        Arc::new(Self { keyward, runtime: Handle::current(), places: Places::new() })
    }

    pub fn queue(self: &Arc<Self>, mut report: Report) {
        let group = report.subject.group_id.as_ref().map_or("", |id| id.as_str());
        let Some(place) = self.places.take(group) else {
            return report.cause = Some("too many reports are waiting".to_owned());
        };
        let reports = self.clone();
        self.runtime.spawn(async move {
            reports.deliver(report, &place).await;
        });
    }

    /// A report that seems to fail may have been counted. Sending it again is safe, because Keyward
    /// knows a repeat by its request id and reservation.
    async fn deliver(&self, mut report: Report, place: &Place) {
        let started = Instant::now();
        for delay in backoff::delays(INITIAL_DELAY, MAX_DELAY) {
            let turn = place.turn_to_send().await;
            let body = UsageReport {
                key: report.key.clone(),
                model: report.subject.model.clone().unwrap_or_default(),
                tokens: report.tokens.total(),
                input_tokens: Some(report.tokens.input_tokens),
                output_tokens: Some(report.tokens.output_tokens),
                cached_tokens: Some(report.tokens.cached_tokens),
                estimated: report.tokens.estimated,
                request_id: report.subject.request_id.clone(),
                reservation: report.reservation.clone(),
            };
            let Err(failure) = self.keyward.report(&body).await else {
                return report.cause = None;
            };
            drop((turn, body));
            report.cause = Some(failure.to_string());
            if failure.may_pass().is_none() || started.elapsed() > PATIENCE {
                return;
            }
            tokio::time::sleep(delay).await;
        }
    }

    pub async fn all_settled(&self) {
        self.places.all_free().await;
    }
}
