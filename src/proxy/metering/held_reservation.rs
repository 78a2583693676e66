//! An admitted call's reservation, from its verdict until its report is handed to the outbox.

use std::sync::Arc;

use secrecy::SecretString;

use super::outbox::{Outbox, PendingSave, UsageRecord};
use crate::domain::usage::TokenUsage;
use crate::wire::verdict::{Verdict, VerifyRequest};

pub struct HeldReservation {
    key: SecretString,
    record: Arc<UsageRecord>,
    /// Whether the outbox has `record` as it is now.
    is_saved: bool,
}

impl HeldReservation {
    /// `None` unless the verdict admitted a call that reserved tokens.
    pub fn new(request_id: &str, request: VerifyRequest, verdict: &Verdict) -> Option<Self> {
        let (holder, grant) = verdict.admitted().filter(|_| request.size.is_stated())?;
        let record = UsageRecord::new(request_id.to_owned(), request.model?, holder, grant);
        Some(Self { key: request.key, record: Arc::new(record), is_saved: false })
    }

    /// Saves the usage so far, unless it is unchanged.
    pub fn save(&mut self, outbox: &Outbox, usage: TokenUsage) -> Option<PendingSave> {
        if std::mem::replace(&mut self.is_saved, true) && self.record.usage == usage {
            return None;
        }
        Arc::make_mut(&mut self.record).usage = usage;
        outbox.save(self.record.clone())
    }

    pub fn settle(mut self, outbox: &Arc<Outbox>, usage: TokenUsage) {
        self.save(outbox, usage);
        outbox.send(self.record, Some(self.key));
    }
}
