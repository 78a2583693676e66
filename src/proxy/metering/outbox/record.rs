//! A usage report that awaits delivery, as plain data.

use secrecy::SecretString;
use serde::{Deserialize, Serialize};

use crate::domain::id::GroupId;
use crate::domain::limits::RESERVATION_LIFETIME_SECONDS;
use crate::domain::prefix::Prefix;
use crate::domain::time::Timestamp;
use crate::domain::usage::TokenUsage;
use crate::proxy::telemetry::log::{CallIdentity, LogEvent};
use crate::proxy::telemetry::metrics::METRICS;
use crate::wire::usage::UsageReport;
use crate::wire::verdict::{Grant, Holder};

/// It never contains the key, so it is safe to store and to log. Its JSON is part of the spool's
/// format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct UsageRecord {
    pub request_id: String,
    pub prefix: Prefix,
    pub group_id: GroupId,
    pub customer: String,
    pub model: String,
    pub reservation: Option<String>,
    pub admitted_at: Timestamp,
    pub usage: TokenUsage,
}

impl UsageRecord {
    /// The record of a call that has just been admitted, and has used nothing yet.
    pub fn new(request_id: String, model: String, holder: &Holder, grant: &Grant) -> Self {
        Self {
            request_id,
            prefix: holder.prefix.clone(),
            group_id: holder.group_id.clone(),
            customer: holder.external_entity_id.clone(),
            model,
            reservation: grant.reservation.clone(),
            admitted_at: Timestamp::now(),
            usage: TokenUsage::default(),
        }
    }

    pub fn to_report(&self, key: Option<SecretString>) -> UsageReport {
        let Self { model, request_id, reservation, .. } = self.clone();
        UsageReport::new(key, &self.prefix, model, request_id, reservation, self.usage)
    }

    /// Whether its reservation can no longer be settled.
    pub fn is_expired(&self, now: Timestamp) -> bool {
        now >= self.admitted_at.plus_seconds(RESERVATION_LIFETIME_SECONDS)
    }

    pub fn log_lost(&self, cause: &str) {
        METRICS.reports_lost.inc();
        let identity = &CallIdentity {
            request_id: self.request_id.clone(),
            prefix: Some(self.prefix.clone()),
            group_id: Some(self.group_id.clone()),
            customer: Some(self.customer.clone()),
            model: Some(self.model.clone()),
        };
        let (tokens, report) = (self.usage.total(), &self.to_report(None));
        LogEvent::ReportLost { identity, tokens, cause, report }.write();
    }

    #[cfg(test)]
    pub fn sample(request_id: &str, output: u64) -> Self {
        Self {
            request_id: request_id.to_owned(),
            prefix: Prefix::parse("sk-0123456789abc").unwrap(),
            group_id: GroupId::parse("k3v9x0q2m7ab").unwrap(),
            customer: "customer-41".to_owned(),
            model: "lab/model".to_owned(),
            reservation: Some("opaque".to_owned()),
            admitted_at: Timestamp::parse("2030-01-01T12:00:00Z").unwrap(),
            usage: TokenUsage { input: 31, cached: 24, cache_write: 5, output, estimated: false },
        }
    }
}
