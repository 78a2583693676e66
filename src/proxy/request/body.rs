//! Reads a request body within limits on size, time and memory.
//!
//! The verdict depends on the model that the body names, so a small body is read before its key is
//! verified. A larger one is read only for a known key, into memory from its group's share.

use std::time::Duration;

use axum::body::Bytes;
use axum::http::{HeaderMap, header};
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use tokio::time::{Instant, timeout, timeout_at};

use crate::domain::id::GroupId;
use crate::proxy::error::ProxyError;
use crate::proxy::overload::{Overload, QuotaPermit};

const MAX_BODY_BYTES: usize = 64 * 1024 * 1024;
const MAX_SMALL_BODY_BYTES: usize = 64 * 1024;
const BODY_TIMEOUT: Duration = Duration::from_secs(120);
const LINGER_TIMEOUT: Duration = Duration::from_secs(5);

pub struct BodyReader {
    /// `None` once it has been read to its end.
    incoming: Option<Incoming>,
    bytes: Vec<u8>,
    deadline: Instant,
    /// The client sends its body only once it is read.
    awaits_continue: bool,
}

/// Frees a body's share of the memory only when the last copy of the body is dropped.
struct BudgetedBody {
    bytes: Vec<u8>,
    _permit: Option<QuotaPermit>,
}

impl AsRef<[u8]> for BudgetedBody {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

pub fn with_permit(bytes: Vec<u8>, permit: Option<QuotaPermit>) -> Bytes {
    Bytes::from_owner(BudgetedBody { bytes, _permit: permit })
}

impl BodyReader {
    pub fn new(headers: &HeaderMap, incoming: Incoming) -> Self {
        Self {
            incoming: Some(incoming).filter(|incoming| !incoming.is_end_stream()),
            bytes: Vec::new(),
            deadline: Instant::now() + BODY_TIMEOUT,
            awaits_continue: headers.contains_key(header::EXPECT),
        }
    }

    /// `None` as soon as the body proves to be large.
    pub async fn read_small(&mut self) -> Result<Option<Vec<u8>>, ProxyError> {
        while self.min_length(0)? <= MAX_SMALL_BODY_BYTES {
            match self.next_chunk().await? {
                Some(chunk) => self.bytes.extend_from_slice(&chunk),
                None => return Ok(Some(std::mem::take(&mut self.bytes))),
            }
        }
        Ok(None)
    }

    pub fn max_length(&self) -> usize {
        let announced = self.incoming.as_ref().and_then(|incoming| incoming.size_hint().exact());
        announced.and_then(|_| self.min_length(0).ok()).unwrap_or(MAX_BODY_BYTES)
    }

    /// Continues after [`Self::read_small`]. The permit covers all the memory that is allocated.
    pub async fn read_large(
        &mut self,
        overload: &Overload,
        group: &GroupId,
    ) -> Result<(Vec<u8>, Option<QuotaPermit>), ProxyError> {
        let (mut permit, mut chunk) = (None, Bytes::new());
        loop {
            let length = self.min_length(chunk.len())?;
            if permit.is_none() || length > self.bytes.capacity() {
                // Only a body of unknown length outgrows its first allocation.
                let capacity = length.max(self.bytes.capacity() * 2).min(MAX_BODY_BYTES);
                overload.reserve_body(&mut permit, group, capacity).await?;
                self.bytes.reserve_exact(capacity - self.bytes.len());
            }
            self.bytes.extend_from_slice(&chunk);
            match self.next_chunk().await? {
                Some(next) => chunk = next,
                None => return Ok((std::mem::take(&mut self.bytes), permit)),
            }
        }
    }

    /// Returns whether any of the body is unread, in which case the connection cannot be reused.
    ///
    /// Closing a socket with unread data resets it, and a client that is still sending would lose the
    /// response. So the rest is read and dropped for a few seconds (a lingering close).
    pub fn discard(self) -> bool {
        let Some(mut incoming) = self.incoming else { return false };
        if !self.awaits_continue {
            let drain = async move { while let Some(Ok(_)) = incoming.frame().await {} };
            tokio::spawn(timeout(LINGER_TIMEOUT, drain));
        }
        true
    }

    /// What has been read, `pending` bytes, and what the client has announced.
    fn min_length(&self, pending: usize) -> Result<usize, ProxyError> {
        let announced = self.incoming.as_ref().map_or(0, |incoming| incoming.size_hint().lower());
        let length = announced.saturating_add((self.bytes.len() + pending) as u64);
        let length = usize::try_from(length).ok().filter(|length| *length <= MAX_BODY_BYTES);
        length.ok_or(ProxyError::BodyTooLarge)
    }

    async fn next_chunk(&mut self) -> Result<Option<Bytes>, ProxyError> {
        let Some(incoming) = &mut self.incoming else { return Ok(None) };
        self.awaits_continue = false;
        match timeout_at(self.deadline, incoming.frame()).await {
            Ok(Some(Ok(frame))) => Ok(Some(frame.into_data().unwrap_or_default())),
            Ok(None) => {
                self.incoming = None;
                Ok(None)
            }
            _ => Err(ProxyError::BodyTruncated),
        }
    }
}
