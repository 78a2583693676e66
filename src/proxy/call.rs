//! One call's account. However the call ends, even by being dropped when its client hangs up,
//! dropping this logs it and settles it, once.

use std::sync::Arc;
use std::time::Instant;

use secrecy::SecretString;

use super::log::{Line, Subject};
use super::reports::{Report, Reports};
use super::usage::count::{Count, Tokens};

/// As nginx logs a client that hung up before any answer.
const CLIENT_GONE: u16 = 499;

pub struct Reserved {
    pub key: SecretString,
    pub reservation: Option<String>,
    pub prompt_tokens: u64,
}

pub struct Tab {
    pub subject: Subject,
    pub status: u16,
    pub cause: Option<String>,
    /// Once the call is admitted.
    pub reserved: Option<Reserved>,
    /// From when the upstream may be at work, unless it refuses or cannot be reached.
    pub is_charged: bool,
    pub count: Count,
    reports: Arc<Reports>,
    started: Instant,
}

impl Tab {
    /// Model servers and clients reuse their request ids, so each call gets one of its own.
    pub fn open(reports: &Arc<Reports>) -> Self {
        Self {
            subject: Subject {
                request_id: format!("req_{:032x}", rand::random::<u128>()),
                ..Subject::default()
            },
            status: CLIENT_GONE,
            cause: None,
            reserved: None,
            is_charged: false,
            count: Count::default(),
            reports: reports.clone(),
            started: Instant::now(),
        }
    }
}

impl Drop for Tab {
    fn drop(&mut self) {
        let charged = self.reserved.as_ref().filter(|_| self.is_charged);
        let tokens = charged
            .map_or_else(Tokens::default, |reserved| self.count.tokens(reserved.prompt_tokens));
        let (status, duration_ms) = (self.status, self.started.elapsed().as_millis() as u64);
        Line::Call {
            subject: &self.subject,
            status,
            tokens: &tokens,
            duration_ms,
            cause: self.cause.as_deref(),
        }
        .write();
        if let Some(Reserved { key, reservation, .. }) = self.reserved.take() {
            let total = tokens.input_tokens.saturating_add(tokens.output_tokens);
            self.reports.queue(Report::new(self.subject.clone(), key, reservation, total));
        }
    }
}
