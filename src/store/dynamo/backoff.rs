//! Backoff for what the SDK does not retry: transaction conflicts, failed optimistic writes and
//! unprocessed batch keys.

use std::time::Duration;

use super::error::StoreError;
use crate::domain::backoff;

const MAX_RETRIES: usize = 24;
const INITIAL_DELAY: Duration = Duration::from_micros(1500);
const MAX_DELAY: Duration = Duration::from_millis(350);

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
