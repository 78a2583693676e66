//! The outbox of usage reports. It stores each one, and retries it in the background with backoff
//! until Keyward has recorded it. Delivery is at-least-once, and Keyward deduplicates by reservation.

mod backlog;
mod bulkhead;
mod record;
mod spool;
mod storage;

use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use secrecy::SecretString;
use tokio::runtime::Handle;

use self::backlog::Backlog;
use self::bulkhead::FairSemaphore;
pub use self::record::UsageRecord;
use self::spool::Spool;
pub use self::storage::PendingSave;
use self::storage::{MemoryStorage, ReportStorage};
use crate::client::{Client, ClientError};
use crate::domain::backoff;
use crate::domain::id::GroupId;
use crate::domain::time::Timestamp;
use crate::proxy::telemetry::log::LogEvent;
use crate::wire::error::Code;

/// One customer gets 96 of these, or 32 at the deepest level: enough for 250 reports a second that
/// take 120 ms each. More would let a backlog use up the API's rate limit, which verifies need too.
const MAX_IN_FLIGHT: usize = 192;
const INITIAL_DELAY: Duration = Duration::from_millis(100);
const MAX_DELAY: Duration = Duration::from_secs(4);
const FAILURE_LOG_INTERVAL: Duration = Duration::from_secs(10);

pub struct OutboxConfig {
    /// Without one, undelivered reports are kept only in memory.
    pub spool: Option<PathBuf>,
    pub max_backlog: usize,
    /// Shutdown stops waiting after this long without a delivery.
    pub flush_timeout: Duration,
    /// The same, when the spool holds every report, so that giving up loses none.
    pub spooled_flush_timeout: Duration,
}

impl Default for OutboxConfig {
    fn default() -> Self {
        Self {
            spool: None,
            max_backlog: 50_000,
            flush_timeout: Duration::from_secs(30),
            spooled_flush_timeout: Duration::from_secs(5),
        }
    }
}

/// Why the outbox cannot take on another call.
#[derive(Clone, Copy)]
pub enum Backpressure {
    BacklogFull,
    SpoolUnavailable,
}

/// Admission and readiness share its Keyward client.
pub struct Outbox {
    pub keyward: Client,
    /// Tasks are spawned from destructors, which may run outside the runtime while it shuts down.
    pub runtime: Handle,
    config: OutboxConfig,
    storage: Box<dyn ReportStorage>,
    backlog: Mutex<Backlog>,
    in_flight: FairSemaphore,
    delivered: AtomicU64,
    failure_logged_at: Mutex<Option<Instant>>,
}

impl Outbox {
    /// Also starts delivering the reports that an earlier proxy left in the spool.
    pub fn start(keyward: Client, config: OutboxConfig) -> Result<Arc<Self>> {
        let (storage, recovered): (Box<dyn ReportStorage>, _) = match &config.spool {
            Some(folder) => {
                let (spool, records) = Spool::open(folder)
                    .with_context(|| format!("cannot open the spool {}", folder.display()))?;
                (Box::new(spool), records)
            }
            None => (Box::new(MemoryStorage::default()), Vec::new()),
        };
        let outbox = Arc::new(Self {
            keyward,
            runtime: Handle::current(),
            storage,
            backlog: Mutex::new(Backlog::new(config.max_backlog)),
            in_flight: FairSemaphore::new(MAX_IN_FLIGHT),
            delivered: AtomicU64::new(0),
            failure_logged_at: Mutex::default(),
            config,
        });
        for record in recovered {
            outbox.send(Arc::new(record), None);
        }
        Ok(outbox)
    }

    /// Checks that a new call could be billed. `group` is `None` before its key has been verified.
    pub fn check_capacity(
        &self,
        key: &SecretString,
        group: Option<&GroupId>,
    ) -> Result<(), Backpressure> {
        if !self.is_writable() {
            Err(Backpressure::SpoolUnavailable)
        } else if !self.backlog().admits(key, group) {
            Err(Backpressure::BacklogFull)
        } else {
            Ok(())
        }
    }

    pub fn is_writable(&self) -> bool {
        self.storage.is_writable()
    }

    pub fn is_persistent(&self) -> bool {
        self.storage.is_persistent()
    }

    /// Stores a record, replacing the call's earlier one, without sending it yet.
    pub fn save(&self, record: Arc<UsageRecord>) -> Option<PendingSave> {
        self.storage.save(record)
    }

    /// Starts delivering a record that has been saved. The `key` stays in memory.
    pub fn send(self: &Arc<Self>, record: Arc<UsageRecord>, key: Option<SecretString>) {
        self.backlog().add(&record.group_id);
        let outbox = self.clone();
        self.runtime.spawn(async move {
            if let Err(error) = outbox.deliver(&record, key).await {
                record.log_lost(&error.to_string());
            }
            outbox.storage.remove(&record.request_id);
            outbox.backlog().remove(&record.group_id);
        });
    }

    async fn deliver(
        &self,
        record: &UsageRecord,
        key: Option<SecretString>,
    ) -> Result<(), ClientError> {
        let report = record.to_report(key);
        let mut delays = backoff::delays(INITIAL_DELAY, MAX_DELAY);
        loop {
            // It is held during the backoff too, which bounds the retry rate however long the backlog is.
            let _permit = self.in_flight.acquire(&record.group_id).await;
            let Err(error) = self.keyward.report(&report).await else {
                self.delivered.fetch_add(1, Relaxed);
                return Ok(());
            };
            if !should_retry(record, report.key.is_some(), &error, Timestamp::now()) {
                return Err(error);
            }
            self.log_failure(&error);
            tokio::time::sleep(delays.next().unwrap_or(MAX_DELAY)).await;
        }
    }

    fn log_failure(&self, error: &ClientError) {
        let mut logged_at = self.failure_logged_at.lock().unwrap_or_else(PoisonError::into_inner);
        if logged_at.is_none_or(|at| at.elapsed() >= FAILURE_LOG_INTERVAL) {
            *logged_at = Some(Instant::now());
            LogEvent::Problem {
                message: &format!("usage reports are failing, and will be retried: {error}"),
            }
            .write();
        }
    }

    /// Waits until every report is delivered and `expects_more` is false, for as long as deliveries
    /// keep succeeding.
    pub async fn flush(&self, expects_more: impl Fn() -> bool) {
        let (mut delivered, mut progressed_at) = (self.delivered.load(Relaxed), Instant::now());
        while expects_more() || !self.backlog().is_empty() {
            if delivered != self.delivered.load(Relaxed) {
                (delivered, progressed_at) = (self.delivered.load(Relaxed), Instant::now());
            }
            let is_spooled = self.is_persistent() && self.is_writable() && !expects_more();
            let timeout = if is_spooled {
                self.config.spooled_flush_timeout
            } else {
                self.config.flush_timeout
            };
            if progressed_at.elapsed() >= timeout {
                return;
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    /// Logs each report that is neither delivered nor spooled. No call may be open.
    pub fn close(&self) {
        for record in self.storage.close() {
            record.log_lost("the proxy shut down before the report was delivered");
        }
    }

    fn backlog(&self) -> MutexGuard<'_, Backlog> {
        self.backlog.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Only Keyward's rejection of this particular report is final. Any other failure, even a 403 or 404,
/// may come from a revoked credential or from something in front of Keyward, which an operator can fix.
fn should_retry(record: &UsageRecord, has_key: bool, error: &ClientError, now: Timestamp) -> bool {
    let is_rejected = match error.code() {
        Some(Code::InvalidReservation) => true,
        // 0.3 responds like this to every report by prefix, which a later release will accept.
        Some(Code::InvalidRequest | Code::KeyNotFound | Code::BodyTooLarge) => has_key,
        _ => false,
    };
    !is_rejected && !record.is_expired(now)
}

#[cfg(test)]
mod tests {
    use reqwest::StatusCode;

    use super::*;

    #[test]
    fn only_keywards_rejection_of_the_report_ends_its_retries() {
        let record = UsageRecord::sample("req_1", 12);
        let api = |code| ClientError::local(code, "");
        let foreign = |status| ClientError::UnexpectedResponse { status, retry_after: None };
        // Whether a report is retried by key, and by prefix.
        let cases = [
            (api(Code::StorageUnavailable), [true, true]),
            (api(Code::Unauthenticated), [true, true]),
            (api(Code::RouteNotFound), [true, true]),
            (foreign(StatusCode::BAD_REQUEST), [true, true]),
            (foreign(StatusCode::FORBIDDEN), [true, true]),
            (foreign(StatusCode::OK), [true, true]),
            (api(Code::InvalidRequest), [false, true]),
            (api(Code::KeyNotFound), [false, true]),
            (api(Code::InvalidReservation), [false, false]),
        ];
        for (error, expected) in cases {
            let retried = [true, false]
                .map(|has_key| should_retry(&record, has_key, &error, record.admitted_at));
            assert_eq!(retried, expected, "{error}");
        }
    }

    #[test]
    fn a_report_is_retried_until_its_reservation_expires() {
        let (record, outage) =
            (UsageRecord::sample("req_1", 12), ClientError::local(Code::StorageUnavailable, ""));
        for (seconds, expected) in [(15 * 60 + 30, true), (24 * 3600 - 1, true), (24 * 3600, false)]
        {
            let now = record.admitted_at.plus_seconds(seconds);
            assert_eq!(should_retry(&record, true, &outage, now), expected, "after {seconds} s");
        }
    }
}
