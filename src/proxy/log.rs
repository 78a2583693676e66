//! The proxy's JSON lines on stderr. None holds a key or a prompt.

use std::io::Write;

use serde::Serialize;

use super::usage::count::Tokens;
use crate::domain::id::GroupId;
use crate::domain::key::Prefix;
use crate::domain::text::inert;
use crate::domain::timestamp::Timestamp;

/// What a bill needs to know of a call, apart from its tokens.
#[derive(Clone, Default, Serialize)]
pub struct Subject {
    pub request_id: String,
    pub prefix: Option<Prefix>,
    pub group_id: Option<GroupId>,
    pub customer: Option<String>,
    /// Only once it is known to be one of the key's slugs, and so no stranger's text.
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
    /// The call's reservation stays counted in place of its `tokens`.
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
