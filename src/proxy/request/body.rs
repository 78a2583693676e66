//! Reads a call's body. The verdict depends on the model that the body names, so the body is read
//! before its key is verified, and a stranger can send one. Each body is therefore limited in size
//! and time, and all unverified bodies together in memory.

use std::time::Duration;

use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, timeout_at};

use crate::proxy::error::ProxyError;

const MAX_BODY_BYTES: usize = 64 * 1024 * 1024;
/// Space for a body of a stated length is set aside at once, so that it is not copied as it grows.
/// A stranger can state a length and send nothing, so this is the most.
const MAX_PREALLOCATION: u64 = 1024 * 1024;
const BODY_TIMEOUT: Duration = Duration::from_secs(120);

/// One permit for each byte that unverified bodies may take.
static MEMORY_BUDGET: Semaphore = Semaphore::const_new(512 * 1024 * 1024);

/// The body, and the room that it takes until the permit is dropped.
pub async fn read(mut body: Incoming) -> Result<(Vec<u8>, SemaphorePermit<'static>), ProxyError> {
    let acquire = |bytes: usize| {
        MEMORY_BUDGET.try_acquire_many(bytes as u32).map_err(|_| ProxyError::BodyMemoryExhausted)
    };
    let (mut bytes, mut permit, deadline) =
        (Vec::new(), acquire(0)?, Instant::now() + BODY_TIMEOUT);
    loop {
        if body.size_hint().lower().saturating_add(bytes.len() as u64) > MAX_BODY_BYTES as u64 {
            return Err(ProxyError::BodyTooLarge);
        }
        let chunk = match timeout_at(deadline, body.frame()).await {
            Ok(None) => return Ok((bytes, permit)),
            Ok(Some(Ok(frame))) => frame.into_data().unwrap_or_default(),
            _ => return Err(ProxyError::BodyTruncated),
        };
        permit.merge(acquire(chunk.len())?);
        if bytes.is_empty() {
            bytes.reserve_exact(
                chunk.len() + body.size_hint().lower().min(MAX_PREALLOCATION) as usize,
            );
        }
        bytes.extend_from_slice(&chunk);
    }
}
