//! The structured log: JSON lines on stderr, which never contain a key or a prompt.

use std::sync::OnceLock;
use std::time::Duration;

use serde::Serialize;

use super::log_queue::LogQueue;
use super::metrics::METRICS;
use crate::domain::id::GroupId;
use crate::domain::limits::EffectiveLimit;
use crate::domain::money::EffectiveBudget;
use crate::domain::prefix::Prefix;
use crate::domain::text::escape_control;
use crate::domain::time::Timestamp;
use crate::domain::usage::TokenUsage;
use crate::wire::usage::UsageReport;
use crate::wire::verdict::VerdictReason;

/// How long an exiting proxy waits for a stalled log reader.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(10);

static QUEUE: OnceLock<LogQueue> = OnceLock::new();

/// Identifies a call and its caller. The optional fields are `None` until a verdict supplies them.
#[derive(Clone, Default, Serialize)]
pub struct CallIdentity {
    pub request_id: String,
    pub prefix: Option<Prefix>,
    pub group_id: Option<GroupId>,
    pub customer: Option<String>,
    /// A client can put any text in `model`, even a key. So this is set only once the model is
    /// known to be one of the key's slugs.
    pub model: Option<String>,
}

/// What rejected a call, as in its verdict.
#[derive(Clone, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum RejectionDetail {
    Limit(EffectiveLimit),
    Budget(EffectiveBudget),
    Reason(VerdictReason),
}

#[derive(Serialize)]
#[serde(tag = "event", rename_all = "snake_case")]
pub enum LogEvent<'a> {
    Call {
        #[serde(flatten)]
        identity: &'a CallIdentity,
        route: Option<&'a str>,
        status: u16,
        code: &'a str,
        #[serde(flatten)]
        rejection: Option<&'a RejectionDetail>,
        #[serde(flatten)]
        tokens: &'a TokenUsage,
        duration_ms: u64,
        #[serde(skip_serializing_if = "Option::is_none")]
        cause: Option<&'a str>,
    },
    /// The usage report never reached Keyward, so the reservation stays charged instead of
    /// `tokens`.
    ReportLost {
        #[serde(flatten)]
        identity: &'a CallIdentity,
        tokens: u64,
        cause: &'a str,
        /// The request body, by prefix, for an operator to send again.
        report: &'a UsageReport,
    },
    /// The spool was found corrupt or truncated at startup.
    SpoolDamaged {
        cause: &'a str,
    },
    /// This many lines were dropped because the reader stalled and the queue was full.
    LinesDropped {
        lines: u64,
    },
    Problem {
        message: &'a str,
    },
}

impl LogEvent<'_> {
    /// Never blocks or fails, so that logging cannot delay a call.
    pub fn write(&self) {
        if !QUEUE.get().is_some_and(|queue| queue.push(self.render())) {
            METRICS.log_lines_dropped.inc();
        }
    }

    fn render(&self) -> String {
        #[derive(Serialize)]
        struct Timestamped<'a> {
            time: Timestamp,
            #[serde(flatten)]
            line: &'a LogEvent<'a>,
        }
        let json = serde_json::to_string(&Timestamped { time: Timestamp::now(), line: self });
        json.map(|json| [&escape_control(&json), "\n"].concat()).unwrap_or_default()
    }
}

/// Starts the writer thread. Lines logged before this are dropped.
pub fn start() -> std::io::Result<()> {
    let notice = |lines| LogEvent::LinesDropped { lines }.render();
    QUEUE.set(LogQueue::new(std::io::stderr(), notice)?).ok();
    Ok(())
}

/// Call this after the runtime has shut down, because calls and reports log as it drops them.
pub fn flush() {
    if let Some(queue) = QUEUE.get() {
        queue.flush(FLUSH_TIMEOUT);
    }
}
