//! Delivers events in the format of Baseten's billing webhooks.
//!
//! The receiver's URL may contain a password or a token, and its response may echo the request, so
//! messages never include either.

use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use hmac::{Hmac, KeyInit, Mac};
use reqwest::Url;
use reqwest::header::CONTENT_TYPE;
use serde::Serialize;
use serde_json::json;
use sha2::Sha256;
use uuid::Uuid;

use super::checkpoint::Checkpoint;
use crate::client::{client_builder, is_secure, retry_after};
use crate::domain::backoff;
use crate::domain::time::Timestamp;
use crate::domain::workspace::SIGNATURE_HEADER;
use crate::wire::ledger::{EventType, UsageEvent};

pub const BATCH_SIZE: usize = 100;
const REQUEST_ID_HEADER: &str = "x-baseten-request-id";
const MAX_ATTEMPTS: u32 = 6;
const INITIAL_DELAY: Duration = Duration::from_millis(330);
const MAX_DELAY: Duration = Duration::from_secs(60);

/// A batch could not be delivered within the retry limit.
#[derive(Debug, thiserror::Error)]
#[error(
    "cannot deliver the events from {first} to {} (a batch of {count}) after {MAX_ATTEMPTS} attempts: {cause}",
    skip_to.since
)]
pub struct DeliveryError {
    count: usize,
    cause: String,
    pub first: Timestamp,
    /// The checkpoint that skips this batch.
    pub skip_to: Checkpoint,
}

struct AttemptError {
    cause: String,
    retry_after: Option<Duration>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct DeliveredEvent<'a> {
    #[serde(flatten)]
    event: &'a UsageEvent,
    /// The name that Baseten's webhook documentation uses for `externalEntityId`.
    external_customer_id: &'a str,
    /// Always null, since Keyward stores nothing from request bodies.
    request_metadata: (),
}

pub struct Webhook {
    http: reqwest::Client,
    url: Url,
    signer: Hmac<Sha256>,
}

impl Webhook {
    pub fn new(url: &str, secret: &str) -> Result<Self> {
        let url = Url::parse(url).ok().filter(is_secure);
        let url = url.context("--post must start with https://, or http:// for loopback")?;
        Ok(Self {
            http: client_builder(&url).build()?,
            url,
            signer: Hmac::new_from_slice(secret.as_bytes())?,
        })
    }

    /// Delivers one batch, retrying with backoff, and returns `Ok` only after a 2xx. With
    /// `retry_forever`, it never gives up, and passes each failure to `warn`.
    pub async fn deliver(
        &self,
        events: &[UsageEvent],
        retry_forever: bool,
        warn: impl Fn(&str),
    ) -> Result<()> {
        let Some((first, last)) = events.first().zip(events.last()) else { return Ok(()) };
        let (body, id) = (body(events), Uuid::new_v4().to_string());
        let mut attempts = 0_u32;
        let mut delays = backoff::delays(INITIAL_DELAY, MAX_DELAY);
        while let Err(AttemptError { cause, retry_after }) = self.attempt(&body, &id).await {
            attempts = attempts.saturating_add(1);
            if retry_forever {
                let (from, to) = (first.timestamp, last.timestamp);
                warn(&format!("warning: retrying the events from {from} to {to}: {cause}"));
            } else if attempts == MAX_ATTEMPTS {
                let (count, first, skip_to) =
                    (events.len(), first.timestamp, Checkpoint::after(last));
                return Err(DeliveryError { count, cause, first, skip_to }.into());
            }
            let delay = delays.next().unwrap_or(MAX_DELAY);
            tokio::time::sleep(delay.max(retry_after.unwrap_or_default()).min(MAX_DELAY)).await;
        }
        Ok(())
    }

    async fn attempt(&self, body: &str, id: &str) -> Result<(), AttemptError> {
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
            AttemptError { cause, retry_after: None }
        })?;
        let status = response.status();
        if status.is_success() {
            return Ok(());
        }
        let hint = if status.is_redirection() { ", and redirects are not followed" } else { "" };
        let cause = format!("the receiver responded with {status}{hint}");
        Err(AttemptError { cause, retry_after: retry_after(&response) })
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
