//! Admission control: calls Keyward to verify a key and reserve the call's tokens. The proxy fails
//! closed: a call with no verdict is rejected.
//!
//! Keyward reserves the tokens even if nobody is waiting for the verdict any more, and only the
//! verdict identifies the reservation to release. A verify request is therefore never cancelled.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::background;
use super::error::ProxyError;
use super::metering::held_reservation::HeldReservation;
use super::metering::outbox::Outbox;
use super::overload::VerifyPermit;
use super::verdict::RawVerdict;
use crate::domain::usage::TokenUsage;
use crate::wire::verdict::{Verdict, VerifyRequest};

const VERIFY_TIMEOUT: Duration = Duration::from_secs(10);

/// A verdict, with the request that it responds to.
pub struct VerifyResult {
    pub request: VerifyRequest,
    pub verdict: Verdict,
}

/// Takes owned arguments, so that the future can outlive the client's connection.
pub async fn verify(
    outbox: Arc<Outbox>,
    request_id: String,
    request: VerifyRequest,
    permit: VerifyPermit,
) -> Result<VerifyResult, ProxyError> {
    let owned_outbox = outbox.clone();
    let mut pending = Box::pin(async move {
        let verdict = owned_outbox.keyward.verify_as::<RawVerdict>(&request).await?.interpret()?;
        permit.record(verdict.code, verdict.holder.as_ref().map(|holder| &holder.group_id));
        Ok(VerifyResult { request, verdict })
    });
    with_verify_timeout(&mut pending).await.inspect_err(|_| {
        background::spawn(&outbox.clone(), async move {
            // The call has already been rejected, so a late verdict is settled at zero tokens.
            if let Ok(VerifyResult { request, verdict }) = pending.await
                && let Some(held) = HeldReservation::new(&request_id, request, &verdict)
            {
                held.settle(&outbox, TokenUsage::default());
            }
        });
    })?
}

pub async fn with_verify_timeout<T>(request: impl Future<Output = T>) -> Result<T, ProxyError> {
    timeout(VERIFY_TIMEOUT, request).await.map_err(|_| ProxyError::VerifyFailed {
        cause: "the verify request to Keyward timed out".to_owned(),
    })
}
