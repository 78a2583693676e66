//! Pauses between tries at what the SDK does not retry: conflicts, lost races and partial batches.

use std::time::Duration;

use super::error::StoreError;

const MAX_WAITS: u32 = 24;

#[derive(Default)]
pub struct Backoff {
    waits: u32,
}

impl Backoff {
    /// Sleeps for a random time, up to 2 ms at first and up to 512 ms at last, or gives up.
    pub async fn wait(&mut self) -> Result<(), StoreError> {
        if self.waits == MAX_WAITS {
            return Err(StoreError::Contended);
        }
        self.waits += 1;
        let longest = Duration::from_millis(1 << self.waits.min(9));
        tokio::time::sleep(longest.mul_f64(rand::random())).await;
        Ok(())
    }
}
