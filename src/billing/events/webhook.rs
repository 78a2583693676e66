//! Delivers events in the form of Baseten's billing webhooks.
//!
//! The receiver's URL may hold a password or a token, and its reply may echo the request. So no
//! message shows either.

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use hmac::{Hmac, KeyInit, Mac};
use reqwest::Url;
use reqwest::header::CONTENT_TYPE;
use serde::Serialize;
use serde_json::json;
use sha2::Sha256;
use uuid::Uuid;

use super::position::Position;
use crate::client::{http_for, is_private, retry_after};
use crate::domain::backoff;
use crate::domain::time::Timestamp;
use crate::domain::workspace::SIGNATURE_HEADER;
use crate::wire::ledger::{EventType, UsageEvent};

pub const BATCH: usize = 100;
const REQUEST_ID_HEADER: &str = "x-baseten-request-id";
const ATTEMPTS: u32 = 6;
const INITIAL_DELAY: Duration = Duration::from_millis(330);
const MAX_DELAY: Duration = Duration::from_secs(60);

/// A batch that the receiver kept refusing.
#[derive(Debug, thiserror::Error)]
#[error(
    "a batch of {count}, recorded from {first} to {}, was not delivered in {ATTEMPTS} attempts: {cause}",
    past.since
)]
pub struct Undelivered {
    count: usize,
    cause: String,
    pub first: Timestamp,
    /// The position that passes over the batch.
    pub past: Position,
}

struct Refusal {
    cause: String,
    retry_after: Option<Duration>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct DeliveredEvent<'a> {
    #[serde(flatten)]
    event: &'a UsageEvent,
    /// Baseten documents its webhooks with this name for `externalEntityId`.
    external_customer_id: &'a str,
    /// Always null, since Keyward keeps nothing of a call's body.
    request_metadata: (),
}

pub struct Webhook {
    http: reqwest::Client,
    url: Url,
    signer: Hmac<Sha256>,
}

impl Webhook {
    pub fn new(url: &str, secret: &str) -> Result<Self> {
        let url = Url::parse(url).ok().filter(is_private);
        let url = url.context("--post takes a URL with https://, or http:// for loopback")?;
        Ok(Self {
            http: http_for(&url).build()?,
            url,
            signer: Hmac::new_from_slice(secret.as_bytes())?,
        })
    }

    /// Returns `Ok` only after a 2xx. If `is_patient`, it never gives up, and notes each failure.
    pub async fn deliver(
        &self,
        events: &[UsageEvent],
        is_patient: bool,
        note: impl Fn(&str),
    ) -> Result<()> {
        let Some((first, last)) = events.first().zip(events.last()) else { return Ok(()) };
        let (body, id) = (body(events), Uuid::new_v4().to_string());
        let mut attempts = 0_u32;
        let mut delays = backoff::delays(INITIAL_DELAY, MAX_DELAY);
        while let Err(Refusal { cause, retry_after }) = self.attempt(&body, &id).await {
            attempts = attempts.saturating_add(1);
            if is_patient {
                let (from, to) = (first.timestamp, last.timestamp);
                note(&format!("warning: the events from {from} to {to} are waiting: {cause}"));
            } else if attempts == ATTEMPTS {
                let (count, first, past) = (events.len(), first.timestamp, Position::after(last));
                return Err(Undelivered { count, cause, first, past }.into());
            }
            let delay = delays.next().unwrap_or(MAX_DELAY);
            tokio::time::sleep(delay.max(retry_after.unwrap_or_default()).min(MAX_DELAY)).await;
        }
        Ok(())
    }

    async fn attempt(&self, body: &str, id: &str) -> Result<(), Refusal> {
        let signature = hex::encode(self.signer.clone().chain_update(body).finalize().into_bytes());
        let request = self
            .http
            .post(self.url.clone())
            .header(CONTENT_TYPE, "application/json")
            .header(SIGNATURE_HEADER, format!("v1={signature}"))
            .header(REQUEST_ID_HEADER, id)
            .body(body.to_owned());
        let response = request.send().await.map_err(|error| {
            let error = anyhow!(error.without_url());
            let cause = format!("cannot reach the receiver: {}", error.root_cause());
            Refusal { cause, retry_after: None }
        })?;
        let status = response.status();
        if status.is_success() {
            return Ok(());
        }
        let advice = if status.is_redirection() { ", and redirects are not followed" } else { "" };
        let cause = format!("the receiver answered {status}{advice}");
        Err(Refusal { cause, retry_after: retry_after(&response) })
    }
}

fn body(events: &[UsageEvent]) -> String {
    let events = events.iter().map(|event| DeliveredEvent {
        event,
        external_customer_id: &event.external_entity_id,
        request_metadata: (),
    });
    json!({"type": EventType::ApiBillingUsage, "data": {"events": Vec::from_iter(events)}})
        .to_string()
}
