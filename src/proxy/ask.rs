//! Asks Keyward for its verdict on a call. If Keyward cannot say, the call is refused.
//!
//! Keyward reserves a call's tokens whether or not anybody still waits for the verdict, and only the
//! verdict says what to give back. So a question that has been sent is never abandoned.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::timeout;

use super::bill::Tokens;
use super::log::Subject;
use super::reports::{Report, Reports};
use super::stop::Stop;
use crate::wire::verdict::{Verdict, VerifyRequest};

const TIME_FOR_VERDICT: Duration = Duration::from_secs(10);

/// Has one receiver for each task of [`follow_up`].
static FOLLOW_UPS: LazyLock<watch::Sender<()>> = LazyLock::new(watch::Sender::default);

pub struct Asked {
    pub question: VerifyRequest,
    pub verdict: Verdict,
}

/// It owns its arguments, so that it can go on after the client's connection has closed.
pub async fn ask(
    reports: Arc<Reports>,
    request_id: String,
    question: VerifyRequest,
) -> Result<Asked, Stop> {
    let asker = reports.clone();
    let mut asking = Box::pin(async move {
        asker.keyward.verify(&question).await.map(|verdict| Asked { question, verdict })
    });
    let Ok(asked) = timeout(TIME_FOR_VERDICT, &mut asking).await else {
        follow_up(&reports.clone(), async move {
            if let Ok(asked) = asking.await {
                give_back(&reports, request_id, asked);
            }
        });
        return Err(Stop::NoVerdict { cause: "Keyward did not answer in time".to_owned() });
    };
    asked.map_err(|failure| Stop::NoVerdict { cause: failure.to_string() })
}

/// Settles at 0 what a late verdict has reserved. The call has had its reply and its log line.
fn give_back(reports: &Arc<Reports>, request_id: String, Asked { question, verdict }: Asked) {
    let Some((holder, grant)) = verdict.admitted().filter(|_| question.tokens.is_some()) else {
        return;
    };
    let subject = Subject {
        request_id,
        prefix: Some(holder.prefix.clone()),
        group_id: Some(holder.group_id.clone()),
        customer: Some(holder.external_entity_id.clone()),
        model: question.model,
    };
    reports.queue(Report::new(subject, question.key, grant.reservation.clone(), Tokens::default()));
}

/// Runs a task that waits for a verdict whose client is gone, and then queues its report.
pub fn follow_up(reports: &Reports, task: impl Future<Output = ()> + Send + 'static) {
    let unfinished = FOLLOW_UPS.subscribe();
    reports.runtime.spawn(async move {
        task.await;
        drop(unfinished);
    });
}

pub async fn all_followed_up() {
    FOLLOW_UPS.closed().await;
}
