//! Asks Keyward for its verdict on a call. If Keyward cannot say, the call is refused.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::reports::Reports;
use super::stop::Stop;
use crate::wire::verdict::{Question, Verdict};

const TIME_FOR_VERDICT: Duration = Duration::from_secs(10);

pub struct Asked {
    pub question: Question,
    pub verdict: Verdict,
}

/// It owns its arguments, so that it can go on after the client's connection has closed.
pub async fn ask(reports: Arc<Reports>, question: Question) -> Result<Asked, Stop> {
    let cause = match timeout(TIME_FOR_VERDICT, reports.keyward.verify(&question)).await {
        Ok(Ok(verdict)) => return Ok(Asked { question, verdict }),
        Ok(Err(failure)) => failure.to_string(),
        Err(_) => "Keyward did not answer in time".to_owned(),
    };
    Err(Stop::NoVerdict { cause })
}
