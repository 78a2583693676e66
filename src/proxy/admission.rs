//! Asks Keyward for its verdict on a call. If Keyward cannot say, the call is refused.
//!
//! Keyward reserves a call's tokens whether or not anybody still waits for the verdict, and only the
//! verdict says what to give back. So a question that has been sent is never abandoned.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::timeout;

use super::error::ProxyError;
use super::metering::bill::Tokens;
use super::metering::outbox::{Outbox, PendingReport};
use super::telemetry::log::CallIdentity;
use crate::wire::verdict::{Question, Verdict};

const VERIFY_TIMEOUT: Duration = Duration::from_secs(10);

/// Has one receiver for each task of [`follow_up`].
static BACKGROUND_TASKS: LazyLock<watch::Sender<()>> = LazyLock::new(watch::Sender::default);

pub struct VerifyResult {
    pub request: Question,
    pub verdict: Verdict,
}

/// It owns its arguments, so that it can go on after the client's connection has closed.
pub async fn verify(
    outbox: Arc<Outbox>,
    request_id: String,
    request: Question,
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
            cause: "Keyward did not answer in time".to_owned(),
        });
    };
    result.map_err(|error| ProxyError::VerifyFailed { cause: error.to_string() })
}

/// Settles at 0 what a late verdict has reserved. The call has had its reply and its log line.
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
        Tokens::default(),
    ));
}

/// Runs a task that waits for a verdict whose client is gone, and then queues its report.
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
