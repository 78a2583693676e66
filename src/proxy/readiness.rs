//! Whether the proxy can get verdicts: Keyward answers, and accepts the proxy's credential.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use tokio::sync::Mutex;
use tokio::time::timeout;

use super::log::Line;
use super::reports::Reports;
use crate::client::{Client, Failure};
use crate::wire::gateway::error_response;

const TIME_FOR_CHECK: Duration = Duration::from_secs(5);
/// Anybody can send a probe, and each call to Keyward costs money. So an outcome is kept this long.
const TIME_BETWEEN_CHECKS: Duration = Duration::from_secs(1);
/// Any verdict will do, and identifying a key spends nothing.
const NOBODYS_KEY: &str = "keyward-proxy-readiness-probe-not-a-key";

#[derive(Debug, thiserror::Error)]
pub enum NotReady {
    #[error("Keyward refuses KEYWARD_API_KEY: {0}")]
    CredentialRefused(Failure),
    #[error("Keyward gives no verdicts: {0}")]
    NoVerdict(String),
}

impl NotReady {
    pub fn log(&self) {
        Line::Problem { message: &self.to_string() }.write();
    }
}

pub async fn check(keyward: &Client) -> Result<(), NotReady> {
    use StatusCode as Status;
    match timeout(TIME_FOR_CHECK, keyward.identify(&NOBODYS_KEY.into())).await {
        Ok(Ok(_)) => Ok(()),
        Ok(Err(
            failure @ Failure::Refused { status: Status::UNAUTHORIZED | Status::FORBIDDEN, .. },
        )) => Err(NotReady::CredentialRefused(failure)),
        Ok(Err(failure)) => Err(NotReady::NoVerdict(failure.to_string())),
        Err(_) => Err(NotReady::NoVerdict("it did not answer in time".to_owned())),
    }
}

struct Outcome {
    /// `None` if it was ready.
    problem: Option<String>,
    found: Instant,
}

#[derive(Default)]
pub struct Readiness {
    last: Arc<Mutex<Option<Outcome>>>,
}

impl Readiness {
    /// The reply to `GET /readyz`. Only the log is told the cause, which may describe the network.
    pub async fn reply(&self, reports: &Arc<Reports>) -> Response {
        if self.is_ready(reports.clone()).await {
            ([(header::CONTENT_TYPE, "application/json")], r#"{"ok":true}"#).into_response()
        } else {
            error_response(
                StatusCode::SERVICE_UNAVAILABLE,
                "UNAVAILABLE",
                "API keys cannot be checked just now",
            )
        }
    }

    async fn is_ready(&self, reports: Arc<Reports>) -> bool {
        let mut last = self.last.clone().lock_owned().await;
        if let Some(fresh) = last.as_ref().filter(|last| last.found.elapsed() < TIME_BETWEEN_CHECKS)
        {
            return fresh.problem.is_none();
        }
        // A prober that hangs up would cancel the check, and the next would start another at once.
        // So it runs, and holds the lock, in a task of its own.
        let checking = tokio::spawn(async move {
            let checked = check(&reports.keyward).await;
            let problem = checked.as_ref().err().map(NotReady::to_string);
            // An unready replica gets no calls, so nothing else would log that the reason has changed.
            if let Err(not_ready) = &checked
                && last.as_ref().is_none_or(|last| last.problem != problem)
            {
                not_ready.log();
            }
            *last = Some(Outcome { problem, found: Instant::now() });
            checked.is_ok()
        });
        checking.await.unwrap_or(false)
    }
}
