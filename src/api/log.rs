//! Structured logging: one JSON line per request, and one audit line per change.
//!
//! A line has the route's template and never the actual path, into which a key may have been
//! pasted.

use std::collections::BTreeSet;
use std::io::Write;
use std::time::Duration;

use axum::http::{Method, StatusCode};
use serde::Serialize;
use serde_json::value::RawValue;

use super::error::ApiError;
use crate::domain::id::{GroupId, Id};
use crate::domain::key::KeyRecord;
use crate::domain::money::{Amount, BudgetUnit};
use crate::domain::prefix::Prefix;
use crate::domain::text::escape_control;
use crate::domain::time::Timestamp;
use crate::store::StoreError;
use crate::wire::error::Code;
use crate::wire::verdict::{Verdict, VerdictCode, VerdictReason};

/// CloudWatch's embedded metric format: declares which fields of a request's line are metrics.
const METRICS: &str = concat!(
    r#"[{"Namespace":"Keyward","Dimensions":[["table"]],"Metrics":["#,
    r#"{"Name":"duration_ms","Unit":"Milliseconds"},{"Name":"server_errors","Unit":"Count"},"#,
    r#"{"Name":"signature_failures","Unit":"Count"}]}]"#,
);

pub struct Log {
    sink: Box<dyn Fn(&str) + Send + Sync>,
    metrics: Option<&'static RawValue>,
}

pub struct RequestRecord<'a> {
    pub request_id: &'a str,
    pub table: &'a str,
    pub workspace: Option<&'a Id>,
    pub verdict: Option<VerdictCode>,
    pub method: &'a Method,
    pub route: Option<&'a str>,
    pub status: StatusCode,
    pub error: Option<&'a ApiError>,
    pub duration: Duration,
}

/// One call to the Lambda authorizer.
pub struct AuthorizationRecord<'a> {
    pub request_id: &'a str,
    pub workspace: &'a Id,
    pub outcome: Result<&'a Verdict, &'a StoreError>,
    pub duration: Duration,
}

#[derive(Serialize)]
pub struct AuditRecord<'a> {
    pub request_id: &'a str,
    pub workspace: &'a Id,
    pub credential: &'a Id,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub credential_name: Option<&'a str>,
    #[serde(flatten)]
    pub change: AuditEvent<'a>,
}

#[derive(Serialize)]
pub struct AuditEvent<'a> {
    pub action: &'static str,
    pub group_id: &'a GroupId,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prefix: Option<&'a Prefix>,
    /// For an update, the fields whose values changed. The values could be personal data.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub changed: Option<&'a BTreeSet<&'static str>>,
    /// If the request set it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub enabled: Option<bool>,
    /// If a key moved.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub from_group_id: Option<&'a GroupId>,
    #[serde(flatten)]
    pub credit: Option<AuditedCredit<'a>>,
}

#[derive(Serialize)]
pub struct AuditedCredit<'a> {
    pub credit_id: &'a str,
    pub amount: Amount,
    pub unit: BudgetUnit,
}

impl<'a> AuditEvent<'a> {
    pub fn of_group(action: &'static str, group_id: &'a GroupId) -> Self {
        Self {
            action,
            group_id,
            prefix: None,
            changed: None,
            enabled: None,
            from_group_id: None,
            credit: None,
        }
    }

    pub fn of_key(action: &'static str, key: &'a KeyRecord) -> Self {
        Self { prefix: Some(&key.prefix), ..Self::of_group(action, &key.group_id) }
    }
}

#[derive(Serialize)]
#[serde(tag = "event", rename_all = "lowercase")]
enum LogRecord<'a> {
    Request {
        time: Timestamp,
        request_id: &'a str,
        method: &'a str,
        route: Option<&'a str>,
        status: u16,
        code: Option<ResultCode>,
        workspace: Option<&'a Id>,
        duration_ms: f64,
        #[serde(skip_serializing_if = "Option::is_none")]
        cause: Option<String>,
        #[serde(flatten)]
        metrics: Option<Metrics<'a>>,
    },
    Authorization {
        time: Timestamp,
        request_id: &'a str,
        code: ResultCode,
        #[serde(skip_serializing_if = "Option::is_none")]
        reason: Option<VerdictReason>,
        workspace: &'a Id,
        group_id: Option<&'a GroupId>,
        duration_ms: f64,
        #[serde(skip_serializing_if = "Option::is_none")]
        cause: Option<String>,
    },
    Audit {
        time: Timestamp,
        #[serde(flatten)]
        change: &'a AuditRecord<'a>,
    },
    Problem {
        time: Timestamp,
        message: &'a str,
    },
}

#[derive(Serialize)]
#[serde(untagged)]
enum ResultCode {
    Error(Code),
    Verdict(VerdictCode),
}

#[derive(Serialize)]
struct Metrics<'a> {
    table: &'a str,
    server_errors: u8,
    signature_failures: u8,
    _aws: MetricsDirective,
}

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct MetricsDirective {
    timestamp: i64,
    cloud_watch_metrics: &'static RawValue,
}

impl Log {
    /// `sink` gets whole lines, newline included.
    pub fn with_metrics(sink: impl Fn(&str) + Send + Sync + 'static) -> Self {
        Self { sink: Box::new(sink), metrics: serde_json::from_str(METRICS).ok() }
    }

    /// Write errors are ignored, so that logging cannot fail a request.
    pub fn for_cloudwatch() -> Self {
        Self::with_metrics(|line| drop(std::io::stdout().write_all(line.as_bytes())))
    }

    pub fn for_terminal() -> Self {
        let sink = |line: &str| drop(std::io::stderr().write_all(line.as_bytes()));
        Self { sink: Box::new(sink), metrics: None }
    }

    pub(super) fn request(&self, line: &RequestRecord<'_>) {
        const METHODS: [&str; 7] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];
        let RequestRecord { method, route, status, error, duration, .. } = *line;
        let time = Timestamp::now();
        let metrics = self.metrics.map(|cloud_watch_metrics| Metrics {
            table: line.table,
            server_errors: status.is_server_error().into(),
            signature_failures: matches!(error, Some(ApiError::Signature(_))).into(),
            _aws: MetricsDirective { timestamp: time.millis(), cloud_watch_metrics },
        });
        let verdict = line.verdict.map(ResultCode::Verdict);
        let cause: Option<&StoreError> = match error {
            Some(ApiError::Storage(cause)) => Some(cause),
            _ => None,
        };
        self.write(&LogRecord::Request {
            time,
            request_id: line.request_id,
            // A client can send any token as the method, even a key, so only standard methods are
            // logged.
            method: METHODS.into_iter().find(|known| method == known).unwrap_or("OTHER"),
            route,
            status: status.as_u16(),
            code: error.map(|error| ResultCode::Error(error.code())).or(verdict),
            workspace: line.workspace,
            duration_ms: duration.as_micros() as f64 / 1000.0,
            cause: cause.map(ToString::to_string),
            metrics,
        });
    }

    pub fn authorization(&self, line: &AuthorizationRecord<'_>) {
        let AuthorizationRecord { request_id, workspace, outcome, duration } = *line;
        let holder = outcome.ok().and_then(|verdict| verdict.holder.as_ref());
        self.write(&LogRecord::Authorization {
            time: Timestamp::now(),
            request_id,
            code: outcome.map_or(ResultCode::Error(Code::StorageUnavailable), |verdict| {
                ResultCode::Verdict(verdict.code)
            }),
            reason: outcome.ok().and_then(|verdict| verdict.reason),
            workspace,
            group_id: holder.map(|holder| &holder.group_id),
            duration_ms: duration.as_micros() as f64 / 1000.0,
            cause: outcome.err().map(ToString::to_string),
        });
    }

    pub(super) fn audit(&self, change: &AuditRecord<'_>) {
        self.write(&LogRecord::Audit { time: Timestamp::now(), change });
    }

    /// Logs an error that occurred outside any request.
    pub fn problem(&self, message: &str) {
        self.write(&LogRecord::Problem { time: Timestamp::now(), message });
    }

    fn write(&self, line: &LogRecord<'_>) {
        if let Ok(json) = serde_json::to_string(line) {
            (self.sink)(&(escape_control(&json) + "\n"));
        }
    }
}
