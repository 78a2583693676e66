//! Admission control: calls Keyward to verify a key and reserve the call's tokens. The proxy fails
//! closed: a call with no verdict is rejected.
//!
//! Keyward reserves the tokens even if nobody is waiting for the verdict any more, and only the
//! verdict identifies the reservation to release. A verify request is therefore never cancelled.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::timeout;

use super::error::ProxyError;
use super::metering::outbox::{Outbox, PendingReport};
use super::telemetry::log::CallIdentity;
use crate::domain::usage::TokenUsage;
use crate::wire::verdict::{Verdict, VerifyRequest};

const VERIFY_TIMEOUT: Duration = Duration::from_secs(10);

/// Has one receiver per running [`spawn_background`] task, so that shutdown can wait for them.
static BACKGROUND_TASKS: LazyLock<watch::Sender<()>> = LazyLock::new(watch::Sender::default);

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
) -> Result<VerifyResult, ProxyError> {
    let owned_outbox = outbox.clone();
    let mut pending = Box::pin(async move {
        owned_outbox.keyward.verify(&request).await.map(|verdict| VerifyResult { request, verdict })
    });
    let Ok(result) = timeout(VERIFY_TIMEOUT, &mut pending).await else {
        spawn_background(&outbox.clone(), async move {
            if let Ok(result) = pending.await {
                release_reservation(&outbox, request_id, result);
            }
        });
        return Err(ProxyError::VerifyFailed {
            cause: "the verify request to Keyward timed out".to_owned(),
        });
    };
    result.map_err(|error| ProxyError::VerifyFailed { cause: error.to_string() })
}

/// Settles a late verdict's reservation at zero tokens. The call has already been rejected and
/// logged.
fn release_reservation(
    outbox: &Arc<Outbox>,
    request_id: String,
    VerifyResult { request, verdict }: VerifyResult,
) {
    let Some((holder, grant)) = verdict.admitted().filter(|_| request.tokens.is_some()) else {
        return;
    };
    let identity = CallIdentity {
        request_id,
        prefix: Some(holder.prefix.clone()),
        group_id: Some(holder.group_id.clone()),
        customer: Some(holder.external_entity_id.clone()),
        model: request.model,
    };
    outbox.queue(PendingReport::new(
        identity,
        request.key,
        grant.reservation.clone(),
        TokenUsage::default(),
    ));
}

/// Spawns a task that shutdown waits for, because it will queue a usage report.
pub fn spawn_background(outbox: &Outbox, task: impl Future<Output = ()> + Send + 'static) {
    let guard = BACKGROUND_TASKS.subscribe();
    outbox.runtime.spawn(async move {
        task.await;
        drop(guard);
    });
}

pub async fn wait_for_background_tasks() {
    BACKGROUND_TASKS.closed().await;
}
