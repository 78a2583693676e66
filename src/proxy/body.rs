//! Reads a call's body. That comes before its key can be verified, so it is bounded in every way.

use std::time::Duration;

use axum::http::StatusCode;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, timeout_at};

use super::ask::{Refused, unavailable};
use crate::wire::gate::refuse;

const MAX_BODY: usize = 64 * 1024 * 1024;
const TIME_FOR_BODY: Duration = Duration::from_secs(120);

/// Bytes, over all calls whose key has not been verified yet.
static ROOM: Semaphore = Semaphore::const_new(512 * 1024 * 1024);

/// The body, and the room that it takes until the permit is dropped.
pub async fn read(mut body: Incoming) -> Result<(Vec<u8>, SemaphorePermit<'static>), Refused> {
    let take = |bytes: usize| {
        ROOM.try_acquire_many(bytes as u32)
            .map_err(|_| Box::new(unavailable("Too many large requests are arriving at once")))
    };
    let cut_short =
        || refuse(StatusCode::BAD_REQUEST, "INVALID_REQUEST", "The body did not arrive whole");
    let (mut bytes, mut room, deadline) = (Vec::new(), take(0)?, Instant::now() + TIME_FOR_BODY);
    loop {
        if body.size_hint().lower().saturating_add(bytes.len() as u64) > MAX_BODY as u64 {
            return Err(refuse(
                StatusCode::PAYLOAD_TOO_LARGE,
                "BODY_TOO_LARGE",
                "The body is larger than 64 MiB",
            )
            .into());
        }
        let chunk = match timeout_at(deadline, body.frame()).await {
            Ok(None) => return Ok((bytes, room)),
            Ok(Some(Ok(frame))) => frame.into_data().unwrap_or_default(),
            _ => return Err(cut_short().into()),
        };
        room.merge(take(chunk.len())?);
        bytes.extend_from_slice(&chunk);
    }
}
