//! Backoff for what the SDK does not retry: transaction conflicts, failed optimistic writes,
//! unprocessed batch keys, and throttling that the SDK does not see or must not retry.

use std::time::Duration;

use super::error::StoreError;
use crate::domain::backoff;

const MAX_RETRIES: usize = 24;
const INITIAL_DELAY: Duration = Duration::from_micros(1500);
const MAX_DELAY: Duration = Duration::from_millis(350);

/// Throttling outlasts a request, and retries prolong it, so there are only a few.
const MAX_THROTTLED_RETRIES: usize = 3;
const INITIAL_THROTTLED_DELAY: Duration = Duration::from_millis(50);

pub struct Backoff {
    delays: Box<dyn Iterator<Item = Duration> + Send + Sync>,
}

impl Default for Backoff {
    fn default() -> Self {
        Self { delays: Box::new(backoff::delays(INITIAL_DELAY, MAX_DELAY).take(MAX_RETRIES)) }
    }
}

impl Backoff {
    /// Sleeps before the next retry, or fails once the retries are exhausted.
    pub async fn wait(&mut self) -> Result<(), StoreError> {
        tokio::time::sleep(self.delays.next().ok_or(StoreError::Contended)?).await;
        Ok(())
    }
}

/// Runs `operation`, and retries it a few times while it is throttled.
pub async fn retry_throttled<T, F>(operation: impl Fn() -> F) -> Result<T, StoreError>
where
    F: Future<Output = Result<T, StoreError>>,
{
    let mut delays =
        backoff::delays(INITIAL_THROTTLED_DELAY, MAX_DELAY).take(MAX_THROTTLED_RETRIES);
    loop {
        let result = operation().await;
        match delays.next().filter(|_| matches!(result, Err(StoreError::Throttled(_)))) {
            Some(delay) => tokio::time::sleep(delay).await,
            None => return result,
        }
    }
}
