//! The readiness check: Keyward is reachable and accepts the proxy's credential, and the spool is
//! writable.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use tokio::sync::Mutex;
use tokio::time::timeout;

use crate::client::{Client, ClientError};
use crate::proxy::metering::outbox::Outbox;
use crate::proxy::telemetry::log::LogEvent;
use crate::wire::gateway::error_response;

const CHECK_TIMEOUT: Duration = Duration::from_secs(5);
/// Probes are unauthenticated and each Keyward request costs money, so the result is cached.
const CACHE_TTL: Duration = Duration::from_secs(1);
/// Any verdict proves readiness, and identifying a key consumes no limit.
const PROBE_KEY: &str = "keyward-proxy-readiness-probe-not-a-key";

#[derive(Debug, thiserror::Error)]
pub enum NotReady {
    #[error("Keyward rejected KEYWARD_API_KEY: {0}")]
    CredentialRejected(ClientError),
    #[error("Keyward is unavailable: {0}")]
    Unavailable(String),
}

impl NotReady {
    pub fn log(&self) {
        LogEvent::Problem { message: &self.to_string() }.write();
    }
}

pub async fn check(keyward: &Client) -> Result<(), NotReady> {
    use StatusCode as Status;
    match timeout(CHECK_TIMEOUT, keyward.identify(&PROBE_KEY.into())).await {
        Ok(Ok(_)) => Ok(()),
        Ok(Err(
            failure @ ClientError::Api { status: Status::UNAUTHORIZED | Status::FORBIDDEN, .. },
        )) => Err(NotReady::CredentialRejected(failure)),
        Ok(Err(failure)) => Err(NotReady::Unavailable(failure.to_string())),
        Err(_) => Err(NotReady::Unavailable("the request timed out".to_owned())),
    }
}

struct CachedCheck {
    /// `None` if the check passed.
    problem: Option<String>,
    checked_at: Instant,
}

#[derive(Default)]
pub struct Readiness {
    last: Arc<Mutex<Option<CachedCheck>>>,
}

impl Readiness {
    /// Responds to `GET /readyz`. The cause of a failure is only logged, since it may reveal
    /// details of the network.
    pub async fn respond(&self, outbox: &Arc<Outbox>) -> Response {
        if !outbox.is_writable() {
            error_response(
                StatusCode::SERVICE_UNAVAILABLE,
                "SPOOL_UNAVAILABLE",
                "The spool cannot be written",
            )
        } else if self.is_ready(outbox.clone()).await {
            ([(header::CONTENT_TYPE, "application/json")], r#"{"ok":true}"#).into_response()
        } else {
            error_response(
                StatusCode::SERVICE_UNAVAILABLE,
                "UNAVAILABLE",
                "API key verification is temporarily unavailable",
            )
        }
    }

    async fn is_ready(&self, outbox: Arc<Outbox>) -> bool {
        let mut last = self.last.clone().lock_owned().await;
        if let Some(fresh) = last.as_ref().filter(|last| last.checked_at.elapsed() < CACHE_TTL) {
            return fresh.problem.is_none();
        }
        // The check runs and holds the lock in its own task. Otherwise a prober that disconnects
        // would cancel it, and the next probe would immediately start another.
        let checking = tokio::spawn(async move {
            let checked = check(&outbox.keyward).await;
            let problem = checked.as_ref().err().map(NotReady::to_string);
            // An unready replica gets no calls, so nothing else would log a change of cause.
            if let Err(not_ready) = &checked
                && last.as_ref().is_none_or(|last| last.problem != problem)
            {
                not_ready.log();
            }
            *last = Some(CachedCheck { problem, checked_at: Instant::now() });
            checked.is_ok()
        });
        checking.await.unwrap_or(false)
    }
}
