//! The proxy's JSON lines on stderr. None holds a key or a prompt.

mod queue;

use std::sync::OnceLock;
use std::time::Duration;

use serde::Serialize;

use self::queue::Queue;
use crate::domain::id::GroupId;
use crate::domain::prefix::Prefix;
use crate::domain::text::escape_control;
use crate::domain::time::Timestamp;
use crate::proxy::bill::Tokens;
use crate::proxy::metrics::METRICS;

/// How long an exiting proxy waits for a reader that takes nothing.
const PATIENCE_AT_EXIT: Duration = Duration::from_secs(10);

static QUEUE: OnceLock<Queue> = OnceLock::new();

/// Which call a line is about, and whose. A field is `None` until a verdict gives it.
#[derive(Clone, Default, Serialize)]
pub struct Subject {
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
pub enum Line<'a> {
    Call {
        #[serde(flatten)]
        subject: &'a Subject,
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
        subject: &'a Subject,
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

impl Line<'_> {
    /// Never blocks or fails, so that a line cannot hold up the call that it describes.
    pub fn write(&self) {
        if !QUEUE.get().is_some_and(|queue| queue.push(self.text())) {
            METRICS.log_lines_dropped.inc();
        }
    }

    fn text(&self) -> String {
        #[derive(Serialize)]
        struct Timed<'a> {
            time: Timestamp,
            #[serde(flatten)]
            line: &'a Line<'a>,
        }
        let json = serde_json::to_string(&Timed { time: Timestamp::now(), line: self });
        json.map(|json| [&escape_control(&json), "\n"].concat()).unwrap_or_default()
    }
}

/// Must come before the first line.
pub fn start() -> std::io::Result<()> {
    let notice = |lines| Line::LinesDropped { lines }.text();
    QUEUE.set(Queue::new(std::io::stderr(), notice)?).ok();
    Ok(())
}

/// Calls and reports log themselves as the runtime drops them, so this must come after its end.
pub fn flush() {
    if let Some(queue) = QUEUE.get() {
        queue.flush(PATIENCE_AT_EXIT);
    }
}
