//! Retries transient errors (429, 5xx and connection failures) with exponential backoff and jitter.

use std::cell::Cell;
use std::time::Duration;

use super::error::ClientError;
use crate::domain::backoff;

const MAX_ATTEMPTS: u32 = 10;
/// The lower limit until a connection succeeds, since a wrong URL is then likelier than an outage.
const MAX_CONNECT_ATTEMPTS: u32 = 3;
const INITIAL_DELAY: Duration = Duration::from_millis(70);
const MAX_DELAY: Duration = Duration::from_millis(3500);

/// A retry loop that remembers, across calls, whether the server has ever been reached.
#[derive(Default)]
pub struct Retry {
    has_connected: Cell<bool>,
}

impl Retry {
    pub fn has_connected(&self) -> bool {
        self.has_connected.get()
    }

    pub async fn run<T>(
        &self,
        call: impl AsyncFn() -> Result<T, ClientError>,
    ) -> Result<T, ClientError> {
        let mut attempts = 0;
        let mut delays = backoff::delays(INITIAL_DELAY, MAX_DELAY);
        loop {
            let result = call().await;
            attempts += 1;
            if !matches!(result, Err(ClientError::Transport { never_connected: true, .. })) {
                self.has_connected.set(true);
            }
            let max_attempts =
                if self.has_connected() { MAX_ATTEMPTS } else { MAX_CONNECT_ATTEMPTS };
            match result.as_ref().err().and_then(ClientError::retry_delay) {
                Some(retry_after) if attempts < max_attempts => {
                    tokio::time::sleep(retry_after + delays.next().unwrap_or(MAX_DELAY)).await;
                }
                _ => return result,
            }
        }
    }
}
