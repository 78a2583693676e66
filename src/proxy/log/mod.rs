//! The proxy's JSON lines on stderr. None holds a key or a prompt.

use std::io::Write;

use serde::Serialize;

use super::bill::Tokens;
use crate::domain::id::GroupId;
use crate::domain::key::Prefix;
use crate::domain::text::inert;
use crate::domain::timestamp::Timestamp;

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
        status: u16,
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
    Problem {
        message: &'a str,
    },
}

impl Line<'_> {
    pub fn write(&self) {
        #[derive(Serialize)]
        struct Timed<'a> {
            time: Timestamp,
            #[serde(flatten)]
            line: &'a Line<'a>,
        }
        if let Ok(json) = serde_json::to_string(&Timed { time: Timestamp::now(), line: self }) {
            // A line that cannot be written must not fail the call that it describes.
            std::io::stderr().write_all((inert(&json) + "\n").as_bytes()).ok();
        }
    }
}
