//! Reads a request body within limits on size, time and memory.
//!
//! The verdict depends on the model that the body names, so the body is read before the key is
//! verified, and an unauthenticated client can send one. Each body therefore has a size limit and a
//! timeout, and all unverified bodies share one memory budget.

use std::time::Duration;

use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, timeout_at};

use crate::proxy::error::ProxyError;

const MAX_BODY_BYTES: usize = 64 * 1024 * 1024;
/// A body with a `Content-Length` is preallocated, to avoid copying it as it grows. This caps the
/// allocation, since an unauthenticated client can declare a length and send nothing.
const MAX_PREALLOCATION: u64 = 1024 * 1024;
const BODY_TIMEOUT: Duration = Duration::from_secs(120);

/// The memory budget for unverified bodies, at one permit per byte.
static MEMORY_BUDGET: Semaphore = Semaphore::const_new(512 * 1024 * 1024);

/// Returns the body and its share of the memory budget, which is released when the permit is
/// dropped.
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
