//! The proxy's JSON lines on stderr. None holds a key or a prompt.

use std::sync::OnceLock;
use std::time::Duration;

use serde::Serialize;

use super::log_queue::LogQueue;
use super::metrics::METRICS;
use crate::domain::id::GroupId;
use crate::domain::key::Prefix;
use crate::domain::text::inert;
use crate::domain::timestamp::Timestamp;
use crate::proxy::metering::bill::Tokens;

/// How long an exiting proxy waits for a reader that takes nothing.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(10);

static QUEUE: OnceLock<LogQueue> = OnceLock::new();

/// Which call a line is about, and whose. A field is `None` until a verdict gives it.
#[derive(Clone, Default, Serialize)]
pub struct CallIdentity {
    pub request_id: String,
    pub prefix: Option<Prefix>,
    pub group_id: Option<GroupId>,
    pub customer: Option<String>,
    /// A client can put any text in `model`, even a key. So this is set only once the model is known
    /// to be one of the key's slugs.
    pub model: Option<String>,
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
        tokens: &'a Tokens,
        duration_ms: u64,
        #[serde(skip_serializing_if = "Option::is_none")]
        cause: Option<&'a str>,
    },
    /// Keyward never got the call's report, so what was reserved stays counted in place of `tokens`.
    ReportLost {
        #[serde(flatten)]
        identity: &'a CallIdentity,
        tokens: u64,
        cause: &'a str,
    },
    /// The reader stalled, and this many lines found the queue full.
    LinesDropped {
        lines: u64,
    },
    Problem {
        message: &'a str,
    },
}

impl LogEvent<'_> {
    /// Never blocks or fails, so that a line cannot hold up the call that it describes.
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
        json.map(|json| [&inert(&json), "\n"].concat()).unwrap_or_default()
    }
}

/// Must come before the first line.
pub fn start() -> std::io::Result<()> {
    let notice = |lines| LogEvent::LinesDropped { lines }.render();
    QUEUE.set(LogQueue::new(std::io::stderr(), notice)?).ok();
    Ok(())
}

/// Calls and reports log themselves as the runtime drops them, so this must come after its end.
pub fn flush() {
    if let Some(queue) = QUEUE.get() {
        queue.flush(FLUSH_TIMEOUT);
    }
}
